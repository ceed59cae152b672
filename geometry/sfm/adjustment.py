"""Robust bundle adjustment, which moves a known lens only if the pixels demand it."""

from dataclasses import replace
from typing import Any

import numpy as np

from geometry.adjustment.bundle import Adjustment, bundle_adjust
from geometry.core.scene import Scene
from geometry.sfm.stages import Journal
from moments.support.arrays import Bools

# The Cauchy loss discounts errors above this many times the median.
_LOSS_SCALE = 2.0
_LEAST_LOSS_SCALE = 1e-3  # pixels
# Freeing a known lens must save this share of the cost. A calibration is worth more than a smaller gain.
_WORTHWHILE = 0.1
_STEPS = 30
_ENOUGH_TRACKS = 100


def adjust(
    scene: Scene, held: Bools, doubted: Bools, tolerance: float, journal: Journal
) -> tuple[Scene, Bools]:
    """The adjusted scene, and the lenses that are still held. Those `doubted` are freed if that pays."""
    journal.doing("adjustment")
    scene = _without_weak_tracks(scene)
    result = _adjusted(scene, held, tolerance)
    # The loss follows the errors down, so that what a rough start left in doubt is discounted in the end.
    while _loss_scale(result.scene) < _loss_scale(scene) / 2:
        scene, result = result.scene, _adjusted(result.scene, held, tolerance)
    # Two views cannot tell a lens from their own motion.
    if (held & doubted).any() and scene.registered.sum() > 2:
        freed = _adjusted(result.scene, held & ~doubted, tolerance)
        if freed.cost < (1 - _WORTHWHILE) * freed.initial_cost:
            result, held = freed, held & ~doubted
    lenses = "lenses held" if held.all() else "lenses refined"
    journal.done("adjustment", f"{result.rms:.3g} px RMS, {lenses}; a local minimum, not proved", result.cost)
    return result.scene, held


def _without_weak_tracks(scene: Scene) -> Scene:
    """A wrong match on its epipolar line makes a perfect track of two views. Only views short of others use those."""
    tracks = scene.tracks
    long = np.bincount(tracks.point, minlength=tracks.n_points) > 2
    short_of = np.bincount(tracks.view[long[tracks.point]], minlength=tracks.n_views) < _ENOUGH_TRACKS
    long[tracks.point[short_of[tracks.view]]] = True
    return replace(scene, tracks=tracks.select(long[tracks.point]))


def _adjusted(scene: Scene, held: Bools, tolerance: float) -> Adjustment:
    options: dict[str, Any] = {"tolerance": tolerance, "max_iterations": _STEPS, "progress": False}
    return bundle_adjust(
        scene, loss="cauchy", loss_scale=_loss_scale(scene), fixed_intrinsics=held, **options
    )


def _loss_scale(scene: Scene) -> float:
    errors = np.linalg.norm(scene.residuals()[scene.usable], axis=1)
    return max(_LOSS_SCALE * float(np.median(errors)), _LEAST_LOSS_SCALE)
