"""Reconstruction.

`reconstruct` beside pycolmap's global mapper, on the same databases of Strecha's scenes, each with its default
threads. pycolmap holds the intrinsics fixed. Errors are the mean distance to the surveyed centres, after the
best similarity. Of our points, those that only two views see are counted apart, since pycolmap makes none.
"""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import geometry
from benchmarks.harness import SHARED, Row, best_times, duration, timing_row
from benchmarks.reconstructions import centres_of, mean_error, pycolmap, true_centres

STRECHA = SHARED / "data" / "strecha"


def millimetres(poses: np.ndarray, names: list[str], scene: str) -> float:
    return 1000 * mean_error(centres_of(poses), true_centres(STRECHA / f"{scene}.truth.csv", names))


def beside_pycolmap(name: str, scratch: Path) -> Iterator[Row]:
    copy, last = shutil.copyfile(STRECHA / f"{name}.db", scratch / f"{name}.db"), {}
    options = pycolmap.GlobalPipelineOptions(random_seed=0)
    options.mapper.bundle_adjustment.refine_focal_length = False
    options.mapper.bundle_adjustment.refine_extra_params = False
    our_time, peer_time = best_times(
        lambda: last.update(ours=geometry.reconstruct(STRECHA / f"{name}.db").scene),
        lambda: last.update(peer=pycolmap.global_mapping(copy, scratch, scratch / name, options)[0]),
        rounds=1,
    )
    ours, peer = last["ours"], last["peer"]
    images = [peer.images[image] for image in peer.reg_image_ids()]
    error = millimetres(ours.poses, ours.view_names, name)
    peer_error = millimetres(
        np.array([i.cam_from_world().matrix() for i in images]), [i.name for i in images], name
    )
    long = np.count_nonzero(np.bincount(ours.tracks.point) > 2)
    yield Row(
        f"{name}: model",
        f"{ours.registered.sum()} images, {error:.1f} mm, {long} + {len(ours.points) - long} points",
        f"{len(images)} images, {peer_error:.1f} mm, {peer.num_points3D()} points",
        f"{error / peer_error:.2f} of its error",
        "all images, error ratio ≤ 1.25, 80% of the points",
        ours.registered.all() and error <= 1.25 * peer_error and long >= 0.8 * peer.num_points3D(),
    )
    yield timing_row(f"{name}: time", our_time, "pycolmap", peer_time, 1)


def from_photographs() -> Row:
    model = geometry.reconstruct(STRECHA / "fountain-photographs")
    error = millimetres(model.scene.poses, model.scene.view_names, "fountain-P11")
    matching, *rest = (stage.seconds for stage in model.stages)
    ours = f"{error:.1f} mm; {duration(sum(rest))} after {duration(matching)} of matching"
    return Row(
        "the fountain's photographs, no intrinsics",
        ours,
        target="20 mm",
        met=error < 20 and not model.left_out,
    )


def rows() -> Iterator[Row]:
    pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("fountain-P11", "Herz-Jesus-P25", "castle-P19"):
            yield from beside_pycolmap(name, Path(scratch))
        yield from_photographs()
