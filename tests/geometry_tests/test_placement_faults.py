"""Placements that once looked better than they were."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import geometry
from geometry import InputError, locate_cameras, simulate

LINE = np.outer([0, 1, 2.5, 3, 5, 6], [1, 2, 2])
CLOUD = np.random.default_rng(0).normal(size=(6, 3))
ZIGZAG = np.array([[view, view % 2, view % 3 / 2] for view in range(150)])
ALL = list(combinations(range(6), 2))


@pytest.mark.parametrize("noise", [0, 1e-4, 5e-3])
@pytest.mark.parametrize(
    ("centres", "pairs", "rigid"),
    [
        (LINE, ALL, False),
        (np.vstack([CLOUD, 2 * CLOUD[1] - CLOUD[0]]), [*ALL, (0, 6), (1, 6)], False),
        (np.vstack([LINE, [5, 0, 0]]), [*ALL, *((view, 6) for view in range(6))], True),
        (CLOUD, ALL, True),
        (CLOUD, [(0, 1)], True),
        (ZIGZAG, [(view, view + step) for step in (1, 2) for view in range(150 - step)], True),
    ],
    ids=["line", "one view in line", "line and one more", "cloud", "one pair", "long chain"],
)
def test_directions_do_not_hold_collinear_centres(centres, pairs, rigid, noise):
    baselines = np.diff(centres[np.array(pairs)], axis=1)[:, 0]
    directions = baselines / np.linalg.norm(baselines, axis=1, keepdims=True)
    directions += np.random.default_rng(1).normal(0, noise, directions.shape)
    assert locate_cameras(pairs, directions).rigid == rigid


def test_a_start_from_no_rotations_says_so():
    scene = simulate.scene()
    with pytest.raises(InputError, match="has no rotations"):
        geometry.start_from_rotations(replace(scene, poses=scene.poses * np.nan))


def test_a_start_from_rotations_strands_no_point_at_infinity(shared):
    scene = geometry.read_scene(shared / "data" / "bal" / "problem-49-7776-pre.txt")
    start = geometry.start_from_rotations(scene)
    assert start.certified
    assert geometry.bundle_adjust(start.scene).cost <= 26688.6
