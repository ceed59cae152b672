"""Scenes with 3×4 cameras in plain files: tables of observations, cameras and points, or one .npz file."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from geometry.core.errors import InputError
from geometry.core.scene import Scene, Source
from geometry.io.arrays import find_arrays, missing_arrays, read_arrays
from geometry.io.cameras import ARRAY_NAMES, entry_names, read_cameras, stacked_cameras
from geometry.io.columns import Layout, named_columns
from geometry.io.convert import as_projective
from geometry.io.keypoints import point_ids
from geometry.io.limits import MOST_SCENE_POINTS, check_limit
from geometry.io.output import write_csv
from geometry.io.points import write_points
from geometry.io.table import read_table
from geometry.io.tracks import POINT_NAMES, look_up, read_tracks, tracks_in_arrays
from moments.support.arrays import Floats, as_floats
from moments.support.files import replacing

NPZ_VERSION = 1
OBSERVATION_STEMS = ("observations", "tracks")
_SUFFIXES = (".csv", ".tsv", ".txt", ".npy", ".npz", ".mat")
_POINTS = Layout(("point", "x", "y", "z"), tuple((name, *"xyz") for name in POINT_NAMES))
_COLOURS = Layout(("red", "green", "blue"))
# A scene's optional arrays, and the kinds of NumPy type that each may have.
_LABELS = {"view_ids": "iu", "view_names": "U", "point_ids": "iuU", "colours": "iu"}


def find_file(folder: Path, *stems: str) -> Path | None:
    candidates = (folder / f"{stem}{suffix}" for stem in stems for suffix in _SUFFIXES)
    return next((path for path in candidates if path.is_file()), None)


def read_tables(path: Path, cameras: Path | None, points: Path | None = None) -> Scene:
    """Observations, with the cameras given or found beside them, and the points if their file exists."""
    cameras = cameras or find_file(path.parent, f"{path.stem}.cameras", "cameras")
    if cameras is None:
        raise InputError(
            f"{path} is not a BAL, Bundler or .npz scene. If it holds observations, name their cameras with "
            "--cameras (cameras=), or put cameras.csv beside it"
        )
    matrices, view_labels = read_cameras(cameras)
    tracks, point_labels = read_tracks(path, len(matrices), view_labels)
    named = view_labels is not None and view_labels.dtype == object
    scene = Scene(
        _with_translations(matrices),
        tracks,
        view_ids=None if named else view_labels,
        view_names=view_labels.tolist() if named and view_labels is not None else None,
        point_ids=point_labels,
    )
    points = points or path.with_name(f"{path.stem}.points.csv")
    files = [path, cameras]
    if points.is_file():
        scene = _with_points(scene, points)
        files.append(points)
    return replace(
        scene, source=Source("csv", path, {"files": files, "rotations_only": matrices.shape[2] == 3})
    )


def write_tables(scene: Scene, observations: Path, cameras: Path, points: Path) -> None:
    scene = as_projective(scene, "CSV")
    tracks, ids, views = scene.tracks, point_ids(scene), np.arange(len(scene.poses))
    if scene.view_ids is not None:
        views = scene.view_ids
    if scene.view_names is not None and len(set(scene.view_names) - {""}) == len(views):
        views = np.array(scene.view_names, dtype=object)
    elif scene.view_names is not None:
        warnings.warn("CSV needs a different name for each view: they are numbered instead", stacklevel=2)
    if len(set(map(str, ids.tolist())) - {""}) < len(ids):
        raise InputError("CSV needs a different id for each point: correct point_ids, or write npz")
    x, y = tracks.xy.T
    write_csv(observations, {"point": ids[tracks.point], "view": views[tracks.view], "x": x, "y": y})
    write_csv(
        cameras, {"view": views} | dict(zip(entry_names(4), scene.poses.reshape(-1, 12).T, strict=True))
    )
    write_points(scene.points, points, colours=scene.colours, ids=ids)


def read_npz(path: Path) -> Scene:
    arrays = read_arrays(path)
    version = as_floats(arrays.get("version", NPZ_VERSION), f"{path}: version")
    if (version > NPZ_VERSION).any():
        raise InputError(
            f"{path} is of version {version.max():g}, newer than {NPZ_VERSION}: upgrade moment-geometry"
        )
    found = find_arrays(arrays, [[name] for name in ARRAY_NAMES])
    if found is None or len(arrays) < 2:
        raise missing_arrays(arrays, path, "P (V,3,4) with camera, point and xy, or name a file of cameras")
    matrices = stacked_cameras(as_floats(found[0], f"{path}: P", finite=False), path)
    tracks = tracks_in_arrays(arrays, len(matrices), path)
    check_limit(tracks.n_points, MOST_SCENE_POINTS, path, "points")
    labels: dict[str, Any] = {name: arrays[name] for name in _LABELS if name in arrays}
    for name, array in labels.items():
        if array.dtype.kind not in _LABELS[name] or array.ndim == 0:
            raise InputError(f"{name} has type {array.dtype} and shape {array.shape}: correct or remove it")
    if "view_names" in labels:
        labels["view_names"] = labels["view_names"].tolist()
    source = Source("npz", path, {"K": arrays.get("K"), "rotations_only": matrices.shape[2] == 3})
    return Scene(_with_translations(matrices), tracks, arrays.get("points"), source=source, **labels)


def write_npz(scene: Scene, path: Path) -> None:
    scene = as_projective(scene, "npz")
    tracks = scene.tracks
    arrays: dict[str, Any] = {"version": NPZ_VERSION, "P": scene.poses, "points": scene.points}
    arrays |= {"camera": tracks.view, "point": tracks.point, "xy": tracks.xy}
    arrays |= {name: getattr(scene, name) for name in _LABELS}
    arrays["K"] = scene.source and scene.source.details.get("K")
    if scene.point_ids is not None and scene.point_ids.dtype == object:
        arrays["point_ids"] = scene.point_ids.astype(str)
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **{name: array for name, array in arrays.items() if array is not None})


def _with_translations(matrices: Floats) -> Floats:
    """3×4 cameras; those given as K R are put at the origin."""
    return np.pad(matrices, [(0, 0), (0, 0), (0, 4 - matrices.shape[2])])


def _with_points(scene: Scene, path: Path) -> Scene:
    table = read_table(path)
    columns = named_columns(table, _POINTS)
    if columns is None:
        raise table.error(
            0, "the points of a scene need the header point,x,y,z: add it, or move the file away"
        )
    observed, listed = point_ids(scene), table.labels(columns[0])
    if listed.dtype != observed.dtype:
        observed, listed = observed.astype(str).astype(object), listed.astype(str).astype(object)
    ids = np.union1d(observed, listed)
    place = look_up(table, columns[0], ids, "point")
    points, colours = np.full((len(ids), 3), np.nan), None
    points[place] = table.numbers(columns[1:], missing=True)
    if channels := named_columns(table, _COLOURS):
        colours = np.zeros((len(ids), 3), np.uint8)
        colours[place] = np.clip(table.numbers(channels), 0, 255)
    tracks = replace(
        scene.tracks, point=np.searchsorted(ids, observed)[scene.tracks.point], n_points=len(ids)
    )
    return replace(scene, tracks=tracks, points=points, point_ids=ids, colours=colours)
