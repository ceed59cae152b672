"""`refine_fundamental` and `reconstruct_two_view`."""

import cv2
import numpy as np
import poselib
import pytest
from scipy.optimize import least_squares

from geometry import (
    DegenerateError,
    InputError,
    estimate_fundamental,
    reconstruct_two_view,
    refine_fundamental,
)
from geometry.adjustment.two_view import Reprojection
from geometry.core.cameras import homogeneous, project
from geometry.epipolar.distances import sampson_distances
from geometry.epipolar.pairs import nearest_of_rank_two
from moments.local.differences import difference_jacobian
from tests.geometry_tests.two_view_cases import (
    SIDEWAYS_F,
    distance_up_to_sign,
    general_points,
    planar_points,
    seen,
    simulated,
)

# Epipoles at infinity along each axis, at the principal point, and in general position.
TRANSLATIONS = [(-1, 0, 0), (0, 1, 0), (0, 0, -1), (1, 0.4, 0.6)]


def noisy(t, count=60):
    return seen(general_points(count), t) + np.random.default_rng(1).normal(0, 0.7, (2, count, 2))


def line_distances(F, x1, x2):
    lines = cv2.computeCorrespondEpilines(x2, 2, F)[:, 0:3], cv2.computeCorrespondEpilines(x1, 1, F)[:, 0:3]
    return np.concatenate(
        [(line.reshape(-1, 3) * homogeneous(x)).sum(axis=1) for line, x in zip(lines, (x1, x2), strict=True)]
    )


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_refinement_ends_where_a_general_solver_does(symmetric):
    x1, x2 = seen(general_points(12), (-1, 0.2, 0.1))
    x2 = 3 * x2 + np.random.default_rng(0).normal(size=x2.shape)
    q1, q2 = homogeneous(x1), homogeneous(x2)
    found = refine_fundamental(
        estimate_fundamental(x1, x2).F, x1, x2, cost="epipolar" if symmetric else "sampson"
    )

    def residuals(step):
        F = nearest_of_rank_two(found.F * (1 + step.reshape(3, 3)))
        a1, a2 = (np.square(lines[:, :2]).sum(axis=1) for lines in (q2 @ F, q1 @ F.T))
        return (q2 @ F * q1).sum(axis=1) * np.sqrt(1 / a1 + 1 / a2 if symmetric else 1 / (a1 + a2))

    assert 2 * least_squares(residuals, np.zeros(9)).cost == pytest.approx(found.cost, rel=1e-7)


@pytest.mark.parametrize("t", TRANSLATIONS)
def test_sampson_refinement_reaches_poselibs_minimum_at_every_epipole(t):
    x1, x2 = noisy(t)
    start = estimate_fundamental(x1, x2, method="eight_point").F
    result = refine_fundamental(start, x1, x2)
    assert result.converged
    assert result.cost == pytest.approx((sampson_distances(result.F, x1, x2) ** 2).sum())
    assert result.initial_cost == pytest.approx((sampson_distances(start, x1, x2) ** 2).sum())
    assert abs(np.linalg.det(result.F)) < 1e-15
    theirs, _ = poselib.refine_fundamental(x1, x2, start, {"loss_type": "TRIVIAL"})
    assert result.cost <= (sampson_distances(theirs, x1, x2) ** 2).sum() * (1 + 1e-9)
    assert result.cost < result.initial_cost


@pytest.mark.parametrize("t", TRANSLATIONS)
def test_scipy_cannot_lower_the_refined_epipolar_distance(t):
    x1, x2 = noisy(t)
    result = refine_fundamental(estimate_fundamental(x1, x2).F, x1, x2, cost="epipolar")
    assert result.cost == pytest.approx((line_distances(result.F, x1, x2) ** 2).sum())
    unit = np.diag([1e-3, 1e-3, 1])

    def residuals(entries):
        return line_distances(unit @ nearest_of_rank_two(entries.reshape(3, 3)) @ unit, x1, x2)

    start = nearest_of_rank_two(np.linalg.inv(unit) @ result.F @ np.linalg.inv(unit))
    assert 2 * least_squares(residuals, start.ravel()).cost == pytest.approx(result.cost, rel=1e-7)


@pytest.mark.parametrize("cost", ["sampson", "epipolar"])
def test_refinement_recovers_an_exact_matrix_from_a_start_of_rank_three(cost):
    start = SIDEWAYS_F + np.diag([1e-6, 1e-6, 0.1])
    result = refine_fundamental(1e200 * start, *seen(general_points(20)), cost=cost)
    assert distance_up_to_sign(result.F, SIDEWAYS_F) < 1e-9
    assert result.converged


@pytest.mark.parametrize(
    ("F", "message"),
    [
        (np.zeros((3, 3)), "rank 0"),
        (np.ones((3, 3)), "rank 1"),
        (np.eye(4), "shape"),
        (np.eye(3) * np.nan, "nan"),
    ],
)
def test_an_unusable_start_is_named(F, message):
    with pytest.raises(InputError, match=f"F .*{message}"):
        refine_fundamental(F, *simulated(10))
    with pytest.raises(InputError, match=f"F .*{message}"):
        reconstruct_two_view(*simulated(10), F)


def test_an_unknown_cost_is_named():
    with pytest.raises(InputError, match="cost must be"):
        refine_fundamental(SIDEWAYS_F, *simulated(10), cost="huber")


def test_the_reprojections_jacobians_match_differences():
    random = np.random.default_rng(0)
    error = Reprojection(*random.normal(size=(2, 1, 2)), np.array([0.01, 0.03]))
    unknowns = random.normal(size=15)
    differences = difference_jacobian(lambda x: error.residuals(x[:12], x[None, 12:])[0], unknowns)
    analytic = np.concatenate(error.jacobians(unknowns[:12], unknowns[None, 12:]), axis=2)[0]
    np.testing.assert_allclose(analytic, differences, rtol=1e-6, atol=1e-6)


def corrected_rms(F, x1, x2):
    """The least reprojection error for F, by OpenCV's Hartley-Sturm correction."""
    moved = np.array(cv2.correctMatches(F, x1[None], x2[None]))[:, 0]
    return np.sqrt(((moved - [x1, x2]) ** 2).sum(axis=2).mean())


@pytest.mark.parametrize("t", TRANSLATIONS)
def test_a_reconstruction_reports_the_errors_of_its_start_and_of_its_cameras(t):
    x1, x2 = noisy(t) * np.array([1, 3])[:, None, None]
    start = estimate_fundamental(x1, x2).F
    result = reconstruct_two_view(x1, x2)
    errors = np.array([project(P, result.points) for P in result.cameras]) - [x1, x2]
    assert result.rms == pytest.approx(np.sqrt((errors**2).sum(axis=2).mean()))
    assert result.initial_rms == pytest.approx(corrected_rms(start, x1, x2), rel=1e-6)
    assert result.rms == pytest.approx(corrected_rms(result.F, x1, x2), rel=1e-6)
    assert result.rms <= corrected_rms(refine_fundamental(start, x1, x2).F, x1, x2) * (1 + 1e-8)
    assert result.converged
    assert 0 < result.iterations < 30
    np.testing.assert_array_equal(result.cameras[0], np.eye(3, 4))
    assert (homogeneous(result.points) @ result.cameras[:, 2].T > 0).all()


def test_an_exact_reconstruction_is_the_scene_up_to_a_projective_map():
    points = general_points(30)
    result = reconstruct_two_view(*seen(points), SIDEWAYS_F)
    ours, true = homogeneous(result.points), homogeneous(points)
    equations = [
        np.kron(np.eye(4)[k] - X[k] * np.eye(4)[3], Y)
        for X, Y in zip(true, ours, strict=True)
        for k in range(3)
    ]
    H = np.linalg.svd(np.array(equations))[2][-1].reshape(4, 4)
    mapped = ours @ H.T
    np.testing.assert_allclose(mapped[:, :3] / mapped[:, 3:], points, atol=1e-6)
    assert result.rms < 1e-9


def test_a_point_on_the_baseline_does_not_spoil_a_reconstruction():
    result = reconstruct_two_view(*seen(np.vstack([general_points(20), [0, 0, 5]]), t=(0, 0, -1)))
    assert result.rms < 1e-6
    assert np.isfinite(result.points).all()


def test_a_plane_is_not_reconstructed():
    with pytest.raises(DegenerateError, match="planar"):
        reconstruct_two_view(*seen(planar_points(20)))
