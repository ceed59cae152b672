"""A COLMAP model as a Scene, and back. Views, lenses and points are in the order of their ids."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from geometry.core.errors import InputError
from geometry.core.lenses import Lens
from geometry.core.scene import Scene, Source
from geometry.core.tracks import Tracks
from geometry.io.colmap.checks import STEMS, check_binary, copy_text, ends_its_last_line, model_files
from geometry.io.colmap.rigs import RigLayout
from geometry.io.convert import with_colmap_lenses, without_unknowns
from geometry.io.keypoints import Keypoints, kept_keypoints, keypoint_lists
from geometry.io.limits import LARGEST_COLMAP_MODEL, check_limit
from moments.support.errors import require
from moments.support.files import writing
from moments.support.threads import process_wide

# What pycolmap raises on a model that it does not accept.
_REFUSALS = (ValueError, LookupError, RuntimeError, OverflowError, TypeError)


def read_colmap(folder: Path) -> Scene:
    files = model_files(folder)
    check_limit(sum(path.stat().st_size for path in files), LARGEST_COLMAP_MODEL, folder, "bytes")
    with _pycolmap(f"{folder} is not a consistent COLMAP model") as pycolmap:
        model, names = _load(pycolmap, files)
        image_ids, camera_ids = sorted(model.images), sorted(model.cameras)
        images = [model.images[image] for image in image_ids]
        points = dict(sorted(model.points3D.items()))
        tracks, keypoints = _observations(images, points)
        layout = RigLayout.from_model(model)
        details = {
            "files": files,
            "keypoints": keypoints,
            "camera_ids": camera_ids,
            "rigs": layout,
            "image_ids": image_ids,
        }
        return Scene(
            np.array([_pose(image) for image in images]).reshape(-1, 3, 4),
            tracks,
            np.array([point.xyz for point in points.values()]).reshape(-1, 3),
            [_lens(model.cameras[camera]) for camera in camera_ids],
            np.searchsorted(camera_ids, [image.camera_id for image in images]),
            rigs=layout.to_rigs(image_ids),
            view_ids=np.array(image_ids, dtype=np.int64),
            view_names=[names.get(image.image_id) or image.name for image in images],
            point_ids=np.array(list(points), dtype=np.int64),
            colours=np.array([point.color for point in points.values()], dtype=np.uint8).reshape(-1, 3),
            source=Source("colmap_text" if files[0].suffix == ".txt" else "colmap_binary", folder, details),
        )


def write_colmap(scene: Scene, folder: Path, *, binary: bool) -> None:
    scene = without_unknowns(with_colmap_lenses(scene), "COLMAP")
    for name in scene.view_names or ():
        if re.search(r"\0" if binary else r"[\0\r\n]|^\s*$", name):
            raise InputError(f"COLMAP cannot hold the name {name!r}: rename the view")
    with _pycolmap("COLMAP cannot hold this scene") as pycolmap:
        model = _build(pycolmap, scene)
        model.update_point_3d_errors()
        (model.write_binary if binary else model.write_text)(str(folder))
        _read_back(pycolmap, model, folder)


def _read_back(pycolmap: ModuleType, model: Any, folder: Path) -> None:
    """pycolmap reports no failure to write: on a full disk it leaves its files cut short."""
    files = model_files(folder)
    try:
        is_whole = len(files) == len(STEMS) and all(map(ends_its_last_line, files))
        copy, names = _load(pycolmap, files) if is_whole else (None, {})
    except _REFUSALS:
        copy = None
    if copy is None or _sizes(copy) != _sizes(model):
        raise OSError("the files did not read back whole, so nothing was replaced: is the disk full?")
    for image_id, image in model.images.items():
        if names.get(image_id, copy.images[image_id].name) != image.name:
            raise InputError(f"COLMAP's files would change the name {image.name!r}: rename the view")


def _sizes(model: Any) -> list[int]:
    counts = [model.num_rigs(), model.num_cameras(), model.num_frames(), model.num_points3D()]
    images = (image for _, image in sorted(model.images.items()))
    return counts + [count for image in images for count in (image.num_points2D(), image.num_points3D)]


@contextmanager
def _pycolmap(failure: str) -> Iterator[ModuleType]:
    """pycolmap, with its log silenced and its exceptions turned into ours."""
    try:
        with _silenced():
            yield require("pycolmap", "colmap")
    except InputError:
        raise
    except _REFUSALS as error:
        raise InputError(f"{failure}: {' '.join(str(error).split()):.200}") from None


@process_wide
def _silenced() -> Iterator[None]:
    log = require("pycolmap", "colmap").logging
    level, log.minloglevel = log.minloglevel, int(log.FATAL)
    yield
    log.minloglevel = level


def _load(pycolmap: ModuleType, files: list[Path]) -> tuple[Any, dict[int, str]]:
    model = pycolmap.Reconstruction()
    names: dict[int, str] = {}
    if files[0].suffix == ".txt":
        with writing("a temporary copy of the model"), tempfile.TemporaryDirectory() as scratch:
            for path in files:
                names |= copy_text(path, Path(scratch, path.name))
            model.read_text(scratch)
        return model, names

    def parameter_count(model_id: int) -> int:
        return len(
            pycolmap.Camera.create_from_model_id(0, pycolmap.CameraModelId(model_id), 1.0, 1, 1).params
        )

    for path in files:
        check_binary(path, parameter_count)
    model.read_binary(str(files[0].parent))
    return model, names


def _pose(image: Any) -> np.ndarray:
    if not image.has_pose:
        return np.full((3, 4), np.nan)
    return image.cam_from_world().matrix()


def _lens(camera: Any) -> Lens:
    return Lens(camera.model.name, np.array(camera.params), (camera.width, camera.height))


def _observations(images: list[Any], points: dict[int, Any]) -> tuple[Tracks, Keypoints]:
    listed = [np.array([keypoint.xy for keypoint in image.points2D]).reshape(-1, 2) for image in images]
    view_of = {image.image_id: view for view, image in enumerate(images)}
    rows = (
        (place, view_of[element.image_id], element.point2D_idx)
        for place, point in enumerate(points.values())
        for element in point.track.elements
    )
    point, view, index = np.fromiter(chain.from_iterable(rows), np.int64).reshape(-1, 3).T
    counts = np.array([len(xy) for xy in listed], dtype=np.int64)
    if (index >= counts[view]).any():
        raise ValueError("a point's track names a keypoint that its image does not have")
    if (np.bincount(view, minlength=len(images)) != [image.num_points3D for image in images]).any():
        raise ValueError("the images and the points disagree on what was observed; is a file truncated?")
    xy = np.concatenate([np.empty((0, 2)), *listed])[(np.cumsum(counts) - counts)[view] + index]
    ids = np.array(list(points), dtype=np.int64)
    return Tracks(point, view, xy, len(points), len(images)), Keypoints(
        ids[point], view, index, tuple(listed)
    )


def _build(pycolmap: ModuleType, scene: Scene) -> Any:
    kept = scene.source.details if scene.source else {}
    image_ids = _ids(scene.view_ids, len(scene.poses))
    camera_ids = _ids(kept.get("camera_ids"), len(scene.lenses))
    layout = kept.get("rigs")
    is_kept = layout is not None and image_ids == kept["image_ids"] and camera_ids == kept["camera_ids"]
    if layout is not None and is_kept and (scene.rigs is None) == (layout.to_rigs(image_ids) is None):
        layout = layout.with_poses(scene.rigs)
    else:
        layout = RigLayout.from_scene(scene, image_ids, camera_ids)

    model = pycolmap.Reconstruction()
    for camera_id, lens in zip(camera_ids, scene.lenses, strict=True):
        width, height = lens.size or (0, 0)
        model.add_camera(
            pycolmap.Camera(
                camera_id=camera_id, model=lens.model, width=width, height=height, params=lens.params
            )
        )
    views = np.flatnonzero(scene.registered).tolist()
    frame_of_image = layout.add_to(model, pycolmap, {image_ids[view]: scene.poses[view] for view in views})
    keypoints, index = keypoint_lists(scene, kept_keypoints(scene, "colmap"))
    for view in views:
        name = scene.view_names[view] if scene.view_names else f"{view:05d}.jpg"
        image = pycolmap.Image(name, keypoints[view], camera_ids[scene.lens_of_view[view]], image_ids[view])
        image.frame_id = frame_of_image[image_ids[view]]
        model.add_image(image)
    _add_points(pycolmap, model, scene, np.array(image_ids, dtype=np.int64)[scene.tracks.view], index)
    return model


def _add_points(pycolmap: ModuleType, model: Any, scene: Scene, image: np.ndarray, index: np.ndarray) -> None:
    order, starts = scene.tracks.by_point()
    elements = np.column_stack([image, index])[order]
    for place, point_id in enumerate(_ids(scene.point_ids, len(scene.points))):
        point = pycolmap.Point3D()
        point.xyz = scene.points[place]
        if scene.colours is not None:
            point.color = scene.colours[place]
        seen = elements[starts[place] : starts[place + 1]].tolist()
        point.track = pycolmap.Track([pycolmap.TrackElement(*element) for element in seen])
        model.add_point3D_with_id(point_id, point)


def _ids(given: Any, count: int) -> list[int]:
    """The given ids if they are distinct whole numbers, one for each item; else 1, 2, 3, …"""
    ids = np.asarray([] if given is None else given)
    if ids.dtype.kind in "iu" and len(ids) == len(np.unique(ids)) == count and (ids >= 0).all():
        return ids.tolist()
    if len(ids) == count > 0:
        warnings.warn(
            "COLMAP's ids are distinct whole numbers, which these are not: counting from 1", stacklevel=2
        )
    return list(range(1, count + 1))
