"""A folder of photographs as keypoints and matches, by pycolmap's SIFT and exhaustive matching."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from geometry.core.correspondences import Correspondences
from geometry.core.errors import InputError
from geometry.core.scene import Scene
from geometry.io.colmap.database import read_database
from geometry.io.colmap.model import _pycolmap
from geometry.io.limits import check_limit
from moments.support.files import writing

# Every pair is matched, at about a second each on one core.
MOST_PHOTOGRAPHS = 500
_SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp", ".heic", ".jp2"}


def list_photographs(folder: Path) -> list[str]:
    """Their names within the folder, at any depth. Hidden files and folders are passed over."""
    names = []
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        images = (Path(parent, name) for name in files if not name.startswith("."))
        names += [path.relative_to(folder).as_posix() for path in images if path.suffix.lower() in _SUFFIXES]
        check_limit(len(names), MOST_PHOTOGRAPHS, folder, "photographs or more")
    return sorted(names)


def match_photographs(folder: Path, *, share_lenses: bool) -> Correspondences:
    """With `share_lenses`, photographs of one size and one recorded focal length, or none, share a lens."""
    names = list_photographs(folder)
    # pycolmap cannot take a name that is not Unicode, and would wait for ever on a pipe.
    usable = [name for name in names if name.isprintable() and (folder / name).is_file()]
    if len(usable) < 2:
        raise InputError(
            f"{folder} holds {len(usable)} photographs, such as .jpg or .png files: two are needed"
        )
    with (
        writing("the temporary database of features"),
        tempfile.TemporaryDirectory() as scratch,
        _pycolmap(f"pycolmap could not match the photographs in {folder}") as pycolmap,
    ):
        database, mode = Path(scratch, "features.db"), pycolmap.CameraMode.PER_IMAGE
        pycolmap.Database.open(database).close()
        # Importing first numbers the images by name, and not by which thread ends first.
        pycolmap.import_images(database, folder, mode, usable)
        with pycolmap.Database.open(database) as opened:
            readable = sorted(image.name for image in opened.read_all_images())
        unreadable = dict.fromkeys(sorted({*names} - {*readable}), "it cannot be read as an image")
        if len(readable) < 2:
            listed = ", ".join(list(unreadable)[:5])
            raise InputError(f"{folder} holds fewer than two readable photographs: cannot read {listed}")
        pycolmap.extract_features(database, folder, readable, mode)
        pycolmap.match_exhaustive(database, verification_options={"ransac": {"random_seed": 0}})
        found = read_database(database)
    found = replace(found, unreadable=unreadable)
    return _with_shared_lenses(found) if share_lenses else found


def colours_of_points(scene: Scene, folder: Path) -> np.ndarray:
    """(N,3) bytes: the mean of the pixels at which each point was seen."""
    tracks, sums = scene.tracks, np.zeros((len(scene.points), 4))
    with _pycolmap(f"cannot read the photographs in {folder} again") as pycolmap:
        for view, name in enumerate(scene.view_names or ()):
            seen = tracks.select(tracks.view == view)
            if len(seen) and (bitmap := pycolmap.Bitmap.read(folder / name, True)) is not None:
                image = bitmap.to_array()
                columns, rows = np.clip(seen.xy, 0, np.subtract(image.shape[1::-1], 1)).astype(int).T
                sums[seen.point] += np.column_stack([image[rows, columns], np.ones(len(seen))])
    return np.round(sums[:, :3] / np.maximum(sums[:, 3:], 1)).astype(np.uint8)


def _with_shared_lenses(found: Correspondences) -> Correspondences:
    views = found.views
    keys = [
        [*(lens.size or ()), lens.params[0], guess]
        for lens, guess in zip(views.lenses, found.guessed, strict=True)
    ]
    _, first, shared = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    lenses = tuple(views.lenses[lens] for lens in first)
    views = replace(views, lenses=lenses, lens_of_view=shared.ravel()[views.lens_of_view], source=None)
    return replace(found, views=views, guessed=found.guessed[first])
