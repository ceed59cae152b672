"""The folders of the Visual Geometry Group at Oxford.

NAME.P is a view's camera and NAME.corners its keypoints. nview-corners has a row for each point and a
column for each view, with a keypoint's index or *. p3d has the points. The dinosaur has instead viff.xy,
with two columns for each view, and its cameras in a MATLAB file.
"""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from geometry.core.errors import InputError
from geometry.core.scene import Scene, Source
from geometry.core.tracks import Tracks
from geometry.io.cameras import read_cameras
from geometry.io.convert import as_projective
from geometry.io.keypoints import UNKNOWN, Keypoints, kept_keypoints, keypoint_lists
from geometry.io.names import natural_order
from geometry.io.output import text_file, write_rows
from geometry.io.plain import read_tables
from geometry.io.table import Table, read_table
from moments.support.arrays import Floats

PATTERNS = ("*.P", "*.corners", "*nview-corners", "*p3d", "*.xy")
_PLAIN_NAME = re.compile(r"\w[\w.-]{0,99}")


def is_oxford(folder: Path) -> bool:
    return bool(_find(folder, "*nview-corners") or _find(folder, "*.xy"))


def read_oxford(folder: Path) -> Scene:
    if not _find(folder, "*nview-corners"):
        scene = read_tables(*(files := [_the_one(folder, "*.xy"), _the_one(folder, "*.mat")]))
        return replace(scene, source=Source("oxford", folder, {"files": files}))
    camera_files, matches = _find(folder, "*.P"), _the_one(folder, "*nview-corners")
    corner_files = [matches.with_name(f"{path.stem}.corners") for path in camera_files]
    point_files = [_the_one(folder, "*p3d")] if _find(folder, "*p3d") else []
    table = read_table(matches)
    if table.width != len(camera_files):
        raise table.error(
            0, f"there are {table.width} views, but {len(camera_files)} .P files: each view needs one"
        )
    tracks, keypoints = _tracks(table, [_corners(path) for path in corner_files])
    details = {"keypoints": keypoints, "files": [*camera_files, *corner_files, matches, *point_files]}
    return Scene(
        [_camera(path) for path in camera_files],
        tracks,
        _points(point_files[0], tracks.n_points) if point_files else None,
        view_names=[path.stem for path in camera_files],
        source=Source("oxford", folder, details),
    )


def write_oxford(scene: Scene, folder: Path) -> None:
    scene = as_projective(scene, "the Oxford format")
    tracks = scene.tracks
    corners, index = keypoint_lists(scene, kept_keypoints(scene, "oxford"))
    matches = np.full((tracks.n_points, tracks.n_views), UNKNOWN, dtype=np.int32)
    matches[tracks.point, tracks.view] = index
    if np.count_nonzero(matches != UNKNOWN) < len(tracks):
        raise InputError("the Oxford format cannot hold a point seen twice in one view: write npz or csv")
    for name, camera, xy in zip(_file_names(scene), scene.poses, corners, strict=True):
        _write(folder / f"{name}.P", camera)
        _write(folder / f"{name}.corners", xy)
    with text_file(folder / "nview-corners") as file:
        file.writelines(" ".join(map(str, row.tolist())).replace(str(UNKNOWN), "*") + "\n" for row in matches)
    if not np.isnan(scene.points).all():
        _write(folder / "p3d", scene.points)


def _find(folder: Path, pattern: str) -> list[Path]:
    """The downloads unpack into 2D and 3D, so those are searched too."""
    found = (path for place in (folder, folder / "2D", folder / "3D") for path in place.glob(pattern))
    return sorted(
        (path for path in found if not path.name.startswith(".")), key=lambda path: natural_order(path.name)
    )


def _the_one(folder: Path, pattern: str) -> Path:
    found = _find(folder, pattern)
    if len(found) != 1:
        raise InputError(
            f"{folder} has {len(found)} files called {pattern}: an Oxford scene needs exactly one"
        )
    return found[0]


def _camera(path: Path) -> Floats:
    cameras, _ = read_cameras(path)
    if cameras.shape != (1, 3, 4):
        raise InputError(f"{path} must hold one camera: three rows of four numbers")
    return cameras[0]


def _corners(path: Path) -> Floats:
    if path.is_file() and path.stat().st_size == 0:
        return np.empty((0, 2))
    table = read_table(path)
    if table.width < 2:
        raise table.error(0, "a corner needs x and y")
    return table.numbers([0, 1])


def _points(path: Path, count: int) -> Floats:
    table = read_table(path)
    if table.values.shape != (count, 3):
        raise table.error(-1, f"there must be {count} rows of x y z, one for each row of nview-corners")
    return table.numbers(range(3), missing=True)


def _tracks(table: Table, corners: list[Floats]) -> tuple[Tracks, Keypoints]:
    cells = table.numbers(range(table.width), missing=True)
    point, view = np.nonzero(~np.isnan(cells))
    counts, numbers = np.array([len(xy) for xy in corners]), cells[point, view]
    if len(
        wrong := np.flatnonzero((numbers < 0) | (numbers >= counts[view]) | (numbers != np.floor(numbers)))
    ):
        k = wrong[0]
        raise table.error(
            point[k], f"view {view[k]} has {counts[view[k]]} corners, so none is number {numbers[k]:g}"
        )
    index = numbers.astype(np.int64)
    xy = np.concatenate(corners)[(np.cumsum(counts) - counts)[view] + index]
    return Tracks(point, view, xy, *cells.shape), Keypoints(point, view, index, tuple(corners))


def _file_names(scene: Scene) -> list[str]:
    """The views' own names, if they are safe as file names and sort in the views' order."""
    names = list(scene.view_names or ())
    is_sorted = names == sorted(names, key=natural_order) and len({name.lower() for name in names}) == len(
        names
    )
    if names and is_sorted and all(map(_PLAIN_NAME.fullmatch, names)):
        return names
    if names:
        warnings.warn(
            "the views' names cannot name Oxford files in their order: they are numbered", stacklevel=2
        )
    return [f"{view:03d}" for view in range(len(scene.poses))]


def _write(path: Path, rows: Floats) -> None:
    with text_file(path) as file:
        write_rows(file, list(rows.T))
