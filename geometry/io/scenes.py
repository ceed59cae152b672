"""Reading a scene in any format that we know, and writing it in its own or another."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from geometry.core.errors import InputError
from geometry.core.scene import Scene
from geometry.io import oxford
from geometry.io.arrays import find_arrays, holds_arrays, read_arrays
from geometry.io.bal import read_bal, write_bal
from geometry.io.bundler import read_bundler, write_bundler
from geometry.io.colmap.checks import REQUIRED, STEMS, model_files
from geometry.io.colmap.model import read_colmap, write_colmap
from geometry.io.convert import refuse_projective
from geometry.io.folders import finish_writing, replacing_files
from geometry.io.limits import LARGEST_SCENE_FILE
from geometry.io.output import COMPRESSORS, protect_inputs
from geometry.io.plain import OBSERVATION_STEMS, find_file, read_npz, read_tables, write_npz, write_tables
from geometry.io.points import write_ply
from moments.support.files import PathLike
from moments.support.text import read_blocks, reading

_TABLES = ("observations.csv", "cameras.csv", "points.csv")
_FILE_WRITERS: dict[str, Callable[[Scene, Path], None]] = {
    "bal": write_bal,
    "bundler": write_bundler,
    "npz": write_npz,
    "ply": lambda scene, path: write_ply(scene.points, path, scene.colours),
}
_FOLDER_WRITERS: dict[str, Callable[[Scene, Path], None]] = {
    "colmap_binary": partial(write_colmap, binary=True),
    "colmap_text": partial(write_colmap, binary=False),
    "oxford": oxford.write_oxford,
    "csv": lambda scene, folder: write_tables(scene, *(folder / name for name in _TABLES)),
}
FORMATS = ("colmap", *_FOLDER_WRITERS, *_FILE_WRITERS)
_FORMAT_OF_SUFFIX = {".bal": "bal", ".out": "bundler", ".npz": "npz", ".ply": "ply", ".csv": "csv"}
# Files that would be read in place of the new ones, or mixed with them, if they were left in the folder.
_RIVALS = {
    "colmap_binary": [f"{stem}.txt" for stem in STEMS],
    "colmap_text": [f"{stem}.bin" for stem in STEMS],
    "oxford": [*oxford.PATTERNS, "points3D.bin", "points3D.txt"],
    "csv": [],
}
_THREE_COUNTS = re.compile(
    r"(?:\s*+#.*+)*+\s*+(?:[-+]?\d[\d.e+]*+[ \t]++){2}[-+]?\d[\d.e+]*+[ \t]*+$", re.MULTILINE
)


def read_scene(path: PathLike, cameras: PathLike | None = None) -> Scene:
    """Read cameras, points and observations. The content tells the format.

    Args:
        path: A COLMAP or Oxford folder; a BAL, Bundler or .npz file; or a table of point, view, x, y.
        cameras: The file of cameras for such a table. By default it is cameras.csv beside it.

    Returns:
        The scene, which remembers its format and the file's ids and names.

    Example:
        >>> import geometry
        >>> geometry.read_scene("examples/scene.bal").lenses[0].model
        'BAL'
    """
    place = _existing(path)
    try:
        # A damaged file's numbers may overflow. The checks of the Scene then say what is wrong.
        with np.errstate(all="ignore"):
            scene = _read(place, None if cameras is None else _existing(cameras))
    except InputError as error:
        names_a_file = str(error).startswith((str(place), "cannot read")) or ", line " in str(error)
        raise error if names_a_file else type(error)(f"{place}: {error}") from None
    assert scene.source is not None
    # Absolute paths still protect the inputs after a change of the working folder.
    files = [file.absolute() for file in scene.source.details.get("files", [place])]
    source = replace(scene.source, path=place.absolute(), details={**scene.source.details, "files": files})
    return replace(scene, source=source)


def write_scene(scene: Scene, path: PathLike, format: str | None = None, *, overwrite: bool = False) -> None:
    """Write a scene, whole or not at all.

    Args:
        scene: What to write, such as an adjustment's `scene`.
        path: A file, or a folder for COLMAP and Oxford scenes. A suffix such as .npz or .ply names the format.
        format: "colmap", "colmap_text", "colmap_binary", "bal", "bundler", "oxford", "csv", "npz" or "ply".
            By default it is that of the suffix, or else the scene's own.
        overwrite: Allow replacing the files that the scene was read from, or another model in the folder.

    Example:
        >>> import geometry
        >>> geometry.write_scene(geometry.read_scene("examples/scene.bal"), "scene.ply")
    """
    if not isinstance(scene, Scene):
        raise InputError(f"scene must be a Scene, such as an adjustment's .scene, not {type(scene).__name__}")
    target = Path(path)
    chosen = check_destination(scene, target, format, overwrite)
    if chosen in _FILE_WRITERS:
        _FILE_WRITERS[chosen](scene, target)
        return

    def outdated(targets: set[Path]) -> set[Path]:
        protect_inputs(targets, [] if overwrite else input_files(scene))
        stale = _matching(target, _RIVALS[chosen]) - targets
        if not overwrite:
            _refuse_to_replace(stale)
        return stale

    if _is_one_table(chosen, target):
        with replacing_files(target.parent, outdated) as scratch:
            write_tables(scene, *_table_names(scratch / target.name))
    else:
        with replacing_files(target, outdated) as scratch:
            _FOLDER_WRITERS[chosen](scene, scratch)


def is_scene(path: Path) -> bool:
    """Whether the path holds a whole scene, as opposed to matches or another table."""
    _finish_writes(path)
    if holds_arrays(path):
        return find_arrays(read_arrays(path), [["xy", "point"], ["tracks"]]) is not None
    return (_folder_reader(path) if os.path.isdir(path) else _text_reader(path)) is not None


def input_files(scene: Scene) -> list[Path]:
    source = scene.source
    if source is None:
        return []
    return [*source.details.get("files", ()), *([] if source.path is None else [source.path])]


def check_destination(scene: Scene, path: Path, format: str | None, overwrite: bool) -> str:
    """The format for `write_scene`. It raises what can be foreseen, so commands call it before their work."""
    chosen = _output_format(scene, path, format)
    protect_inputs([path], [] if overwrite else input_files(scene))
    is_file = not is_a_folder(chosen, path)
    if os.path.exists(path) and os.path.isdir(path) == is_file:
        raise InputError(
            f"cannot write {path}: {chosen} needs a {'file' if is_file else 'folder'} of that name"
        )
    if chosen.startswith(("colmap", "bal", "bundler")):
        refuse_projective(scene, chosen)
    if chosen.startswith("colmap") and not overwrite:
        _refuse_to_replace(_matching(path, _RIVALS[chosen]))
    return chosen


def is_a_folder(format: str, path: Path) -> bool:
    """Whether the output is a folder, which is then made with any that are missing above it."""
    return format in _FOLDER_WRITERS and not _is_one_table(format, path)


def _is_one_table(format: str, path: Path) -> bool:
    return format == "csv" and path.suffix.lower() == ".csv"


def _output_format(scene: Scene, path: Path, format: str | None) -> str:
    name = path.with_suffix("") if path.suffix.lower() in COMPRESSORS else path
    own = scene.source.format if scene.source and scene.source.format in FORMATS else _natural_format(scene)
    if format is None:
        return _FORMAT_OF_SUFFIX.get(name.suffix.lower(), own)
    if format not in FORMATS:
        raise InputError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    if format == "colmap":
        return own if own.startswith("colmap") else "colmap_binary"
    return format


def _finish_writes(path: Path) -> None:
    for folder in (path.parent, *_model_folders(path)):
        finish_writing(folder)


def _model_folders(folder: Path) -> tuple[Path, ...]:
    return folder, folder / "sparse", folder / "sparse" / "0", folder / "0"


def _existing(path: PathLike) -> Path:
    if isinstance(path, str | os.PathLike):
        _finish_writes(Path(path))
    if not (isinstance(path, str | os.PathLike) and os.path.exists(path)):
        with reading(path):  # raises, with the system's reason
            pass
    return Path(path)


def _read(path: Path, cameras: Path | None) -> Scene:
    if path.is_dir():
        if (reader := _folder_reader(path, cameras)) is None:
            raise InputError(
                f"{path} holds no scene: a COLMAP model needs {', '.join(REQUIRED)} (.bin or .txt), an "
                "Oxford folder needs nview-corners or an .xy file, and plain tables need observations.csv"
            )
        return reader()
    if cameras is None:
        if path in model_files(path.parent):
            return read_colmap(path.parent)
        if path.name.endswith(("nview-corners", ".xy")):
            return oxford.read_oxford(path.parent)
        if holds_arrays(path):
            return read_npz(path)
        if read := _text_reader(path):
            return read(path)
    return read_tables(path, cameras)


def _folder_reader(folder: Path, cameras: Path | None = None) -> Callable[[], Scene] | None:
    if cameras is None:
        for model in _model_folders(folder):
            if model_files(model):
                if model.name == "0" and model != folder and model_files(model.with_name("1")):
                    raise InputError(f"{model.parent} holds several models: name one, such as {model}")
                return partial(read_colmap, model)
        if oxford.is_oxford(folder):
            return partial(oxford.read_oxford, folder)
    observations = find_file(folder, *OBSERVATION_STEMS)
    return (
        None if observations is None else partial(read_tables, observations, cameras, folder / "points.csv")
    )


def _text_reader(path: Path) -> Callable[[Path], Scene] | None:
    if not os.path.isfile(path):
        return None
    start = next(read_blocks(path, LARGEST_SCENE_FILE), "")[:4096]
    if re.match(r"\s*#\s*Bundle file", start, re.IGNORECASE):
        return read_bundler
    return read_bal if _THREE_COUNTS.match(start) else None


def _natural_format(scene: Scene) -> str:
    if scene.projective.any():
        return "npz"
    return "bal" if all(lens.model == "BAL" for lens in scene.lenses) else "colmap_binary"


def _table_names(observations: Path) -> list[Path]:
    return [observations, *(observations.with_name(f"{observations.stem}.{name}") for name in _TABLES[1:])]


def _matching(folder: Path, patterns: list[str]) -> set[Path]:
    return {file for pattern in patterns for file in folder.glob(pattern)}


def _refuse_to_replace(files: set[Path]) -> None:
    if files:
        raise InputError(
            f"{min(files).parent} holds another scene ({min(files).name}): write elsewhere, or replace it "
            "with --overwrite (overwrite=True)"
        )
