"""Each kind of source as keypoints and matches."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from geometry.core.correspondences import Correspondences
from geometry.core.errors import InputError
from geometry.core.lenses import PROJECTIVE, Lens
from geometry.core.scene import Scene, Source
from geometry.core.tracks import Tracks
from geometry.io.colmap.database import is_database, read_database
from geometry.io.colmap.photographs import list_photographs, match_photographs
from geometry.sfm.tolerances import LEAST_MATCHES
from moments.support.arrays import Ints
from moments.support.files import PathLike

# Tracks already join all their views, so a few relative poses for each view are enough.
_PAIRS_OF_A_VIEW = 10
# COLMAP's guess of a focal length, in units of the image's longer side.
_USUAL_FOCAL_LENGTH = 1.2


def load(source: Scene | PathLike, share_lenses: bool) -> Correspondences:
    if isinstance(source, Scene):
        return _from_tracks(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"source must be a COLMAP database, a folder of photographs or a Scene, not {type(source).__name__}"
        )
    path = Path(source)
    found = match_photographs(path, share_lenses=share_lenses) if os.path.isdir(path) else read_database(path)
    origin = source_of(path)
    details = {**(found.views.source.details if found.views.source else {}), **origin.details}
    return replace(found, views=replace(found.views, source=replace(origin, details=details)))


def is_matches_or_photographs(path: Path) -> bool:
    if os.path.isdir(path):
        return bool(list_photographs(path))
    return is_database(path) or path.suffix.lower() == ".db"


def source_of(path: Path) -> Source:
    """The model is COLMAP's by default, and writing it must spare these files."""
    path = path.absolute()
    files = [path / name for name in list_photographs(path)] if os.path.isdir(path) else [path]
    return Source("colmap_binary", path, {"files": files})


def _from_tracks(scene: Scene) -> Correspondences:
    """Each observation is a keypoint. Of two of one point in one view, the first is taken."""
    tracks, views = scene.tracks, len(scene.poses)
    if not len(tracks):
        raise InputError("the scene has no observations: there is nothing to reconstruct")
    tracks = tracks.select(np.unique(tracks.view * tracks.n_points + tracks.point, return_index=True)[1])
    starts = np.searchsorted(tracks.view, np.arange(views + 1))
    pairs, matches = _strongest_pairs(tracks), []
    for pair in pairs:
        first, second = (tracks.point[starts[view] : starts[view + 1]] for view in pair)
        places = np.intersect1d(first, second, assume_unique=True, return_indices=True)[1:]
        matches.append(np.column_stack(places) + starts[pair])
    guessed = np.array([lens.model == PROJECTIVE or not lens.terms[0] for lens in scene.lenses])
    lenses = [
        _usual_lens(lens, tracks) if guess else lens
        for lens, guess in zip(scene.lenses, guessed, strict=True)
    ]
    blank = replace(
        scene,
        poses=np.full_like(scene.poses, np.nan),
        points=np.full_like(scene.points, np.nan),
        lenses=tuple(lenses),
        rigs=None,
    )
    return Correspondences(blank, guessed, tracks.view, tracks.xy, pairs, tuple(matches), tracks.point)


def _strongest_pairs(tracks: Tracks) -> Ints:
    """Each view's pairs with the most points in common, and enough others to connect them."""
    sees = sparse.csr_matrix(
        (np.ones(len(tracks)), (tracks.view, tracks.point)), (tracks.n_views, tracks.n_points)
    )
    shared = (sees @ sees.T).tocoo()
    enough = (shared.data >= LEAST_MATCHES) & (shared.row != shared.col)
    first, second, counts = shared.row[enough], shared.col[enough], shared.data[enough]
    order = np.lexsort((-counts, first))
    best = order[np.arange(len(order)) - np.searchsorted(first[order], first[order]) < _PAIRS_OF_A_VIEW]
    tree = minimum_spanning_tree(sparse.csr_matrix((1 / counts, (first, second)), shared.shape)).tocoo()
    pairs = np.column_stack([np.append(first[best], tree.row), np.append(second[best], tree.col)])
    return np.unique(np.sort(pairs, axis=1), axis=0).astype(np.int64)


def _usual_lens(blank: Lens, tracks: Tracks) -> Lens:
    """Centred on the image, or where its size is unknown, on the observations."""
    low, high = (
        (tracks.xy.min(axis=0), tracks.xy.max(axis=0)) if blank.size is None else (0, np.array(blank.size))
    )
    focal_length = _USUAL_FOCAL_LENGTH * max(np.max(high - low), 1)
    if blank.model == "BAL":  # Bundler gives an unregistered camera a focal length of 0
        return Lens("BAL", np.array([focal_length, 0, 0]))
    return Lens("SIMPLE_RADIAL", np.array([focal_length, *(low + high) / 2, 0]), blank.size)
