"""The branch and bound behind the Sampson and absolute-pose certificates, against sampling and against SciPy."""

from fractions import Fraction
from itertools import permutations

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from benchmarks.pose_cases import simulated_pair, simulated_view
from benchmarks.view_pairs import oxford_pairs, sampson_errors, searched_sampson_cost
from geometry import (
    InputError,
    estimate_absolute_pose,
    estimate_fundamental,
    estimate_fundamentals,
    estimate_relative_pose,
)
from geometry.epipolar import constraints, sampson, sampson_proof
from geometry.epipolar.pairs import NormalisedPairs
from geometry.epipolar.pose_search import Views, local_minima
from geometry.estimators import pose_proof, pose_search
from geometry.estimators.pose_descent import Sightings
from geometry.estimators.pose_relaxation import relax_pose
from geometry.ratios.boxes import search
from geometry.ratios.boxes.bounds import SUM_ERROR, Box, Problem
from geometry.ratios.boxes.ellipsoids import Ellipsoid
from geometry.ratios.boxes.tolerances import TERM_ERROR
from tests.geometry_tests.two_view_cases import simulated

exact = np.vectorize(Fraction, otypes=[object])


def normalised(x1, x2):
    pair = NormalisedPairs.of([(x1, x2)])
    return sampson.Matches.of(pair.q1, pair.q2, pair.T1[0], pair.T2[0])


def cloud_of(view):
    return pose_search.Cloud(Sightings(view.points, view.pixels - view.K[:2, 2], view.K[:2, :2].copy()))


def test_the_cubics_vanish_exactly_where_they_should():
    R = np.array([[2, -1, 2], [2, 2, -1], [-1, 2, 2]])
    E, F = np.cross([1, 2, 4], R.T).T, np.array([[1, 2, 3], [4, 5, 6], [7, 8, 9]])

    def values(cubics, matrix):
        return np.einsum("mijk,i,j,k->m", cubics, *[matrix.ravel()] * 3)

    assert not values(constraints.essential_cubics(), E).any()
    assert (
        values(constraints.essential_cubics(), F)[1:].tolist()
        == (6 * (2 * F @ F.T @ F - (F * F).sum() * F)).ravel().tolist()
    )
    assert values(constraints.fundamental_cubics(), R) == 6 * 27


@pytest.mark.parametrize("kind", ["fundamental", "essential", "solid", "flat"])
def test_no_pass_cuts_away_a_feasible_point_below_the_cutoff(kind, monkeypatch):
    """Give the search a cutoff well above the optimum: every cheaper point must stay in some open box."""
    seen, real = {}, search._search

    def spy(problem, multipliers, cost, gap, home, nodes, *rooms):
        seen.update(problem=problem, multipliers=multipliers, root=nodes[0].copy(), rooms=rooms, cost=cost)
        return real(problem, multipliers, cost, gap, home, nodes, *rooms)

    def with_axes(problem, W, *arguments, **options):
        seen["W"] = W
        return search.search(problem, W, *arguments, **options)

    monkeypatch.setattr(search, "_search", spy)
    random = np.random.default_rng(0)
    sizes = np.geomspace(1e-5, 0.3, 4000)[:, None]
    turns = Rotation.from_rotvec(sizes * random.normal(size=(4000, 3))).as_matrix()
    if kind in ("fundamental", "essential"):
        monkeypatch.setattr(sampson_proof, "search", with_axes)
        pair = simulated_pair("general", 0, count=12, noise=3.0)
        matches = Views.of(pair.x1, pair.x2, np.array([pair.K] * 2)).matches
        best = sampson.descend(matches, np.cross(pair.t, pair.R.T).T, essential=kind == "essential").best()
        sampson_proof.bound_sampson(matches, best, 1, essential=kind == "essential")
        x = turns @ best.matrix @ turns.transpose(0, 2, 1)
        costs, x = matches.squared_distances(x).sum(axis=1), x.reshape(-1, 9)
    else:
        monkeypatch.setattr(pose_proof, "search", with_axes)
        cloud = cloud_of(simulated_view(0, 5, thickness=kind == "solid", noise=5.0))
        found = cloud.minima(np.empty((0, 12)), thorough=True)
        best = found.poses[0]
        pose_proof.bound_pose(cloud.seen, cloud.spreads, best, found.costs[0], 1)
        x = np.column_stack([(best[:9].reshape(3, 3) @ turns).reshape(-1, 9), np.tile(best[9:], (4000, 1))])
        costs = cloud.seen.squared_errors(x).sum(axis=1)
        x[:, :9] *= seen["W"][0, 0] * best[11] / best[0]
        x = x if kind == "solid" else np.delete(x, slice(6, 9), axis=1)
    cutoff, n = 4 * seen["cost"], len(seen["W"])
    z = np.linalg.solve(seen["W"], x[costs < cutoff].T).T
    z, costs = z / z[:, :1], costs[costs < cutoff]
    assert (costs > 2 * seen["cost"]).sum() > 50
    for passes in (1, 3, 10, 60, 300):
        nodes = np.tile(seen["root"], (passes + n + 1, 1))
        left = real(seen["problem"], seen["multipliers"], cutoff, 0.0, 0.0, nodes, *seen["rooms"])[1]
        low, high, bounds = nodes[:left, None, :n], nodes[:left, None, n:-1], nodes[:left, -1:]
        holds = ((low <= z) & (z <= high)).all(axis=2)
        assert holds.any(axis=0).all()
        assert (bounds <= costs)[holds].all()


@pytest.mark.parametrize("numerators", [1, 2])
def test_on_any_box_the_quadratic_is_below_the_cost_and_the_slab_covers_the_cubic(numerators):
    """With one observation of random terms, no slack in another can hide a wrong inequality."""
    random, n, tightest = np.random.default_rng(0), 4, 0.0
    for size in np.geomspace(0.003, 3, 300):
        terms, cubic = random.normal(size=(5, n, 1)), random.normal(size=(n, n, n))
        cubic = sum(cubic.transpose(order) for order in permutations(range(3)))
        problem = Problem(terms, numerators, np.zeros((2, 1)), cubic.reshape(1, n, -1), 0, False, np.ones(n))
        low = np.append(1, random.normal(size=n - 1))
        high = low + np.append(0, size * random.random(n - 1) ** 3)
        nodes, box = np.tile([*low, *high, 0.0], (n + 2, 1)), Box.with_room(problem)
        search._search(problem, np.zeros(1), 1e12, 0.0, 0.0, nodes, box, Ellipsoid.with_room(n, n + 1))
        z = low + (high - low) * random.beta(0.3, 0.3, (200, n))
        v = np.column_stack([(z - box.origin) / np.maximum(box.radii, 1e-300), np.ones(len(z))])
        squares = np.square(z @ terms[..., 0].T)
        cost = squares[:, :numerators].sum(axis=1) / squares[:, numerators:].sum(axis=1)
        quadratic = np.einsum("ij,jk,ik->i", v, np.tril(box.cost) + np.tril(box.cost, -1).T, v)
        assert (quadratic <= cost + box.figures[SUM_ERROR]).all()
        rest = np.einsum("jkp,ij,ik,ip->i", cubic, z, z, z) - v @ box.slabs[n, :-1]
        assert (np.abs(rest) <= box.slabs[n, -1]).all()
        tightest = max(tightest, (quadratic / cost).min())
    assert tightest > 1 - 1e-8


def test_the_proof_refuses_a_local_minimum_of_f_and_points_to_the_global_one(shared):
    x1, x2 = oxford_pairs(shared)["dinosaur", 4, 10]
    matches = normalised(x1, x2)
    start = NormalisedPairs.of([(x1, x2)]).from_pixels(estimate_fundamental(x1, x2).F)
    local, best = sampson.descend(matches, start).best(), estimate_fundamental(x1, x2, cost="sampson")
    bound = sampson_proof.bound_sampson(matches, local, 2000)
    assert best.certified
    assert bound.value <= best.cost < 0.5 * local.cost
    assert sampson.descend(matches, bound.suspects[:16]).best().cost == pytest.approx(best.cost)


@pytest.mark.parametrize("seed", range(3))
def test_the_proof_refuses_the_costlier_pose_of_a_plane(seed):
    pair = simulated_pair("plane", seed, count=40)
    views = Views.of(pair.x1, pair.x2, np.array([pair.K] * 2))
    E, costs = local_minima(views)[:2]
    second = sampson.descend(views.matches, E[1], essential=True).best()
    bound = sampson_proof.bound_sampson(views.matches, second, 500, essential=True)
    assert bound.value <= costs[0] < second.cost
    assert not bound.closes(second.cost, views.matches.floor)


@pytest.mark.parametrize("thickness", [0, 1e-3])
def test_the_proof_refuses_the_costlier_pose_of_a_target_and_a_pose_short_of_the_minimum(thickness):
    cloud = cloud_of(simulated_view(1, 10, thickness, distance=40))
    found = cloud.minima(np.empty((0, 12)), thorough=True)
    nudged = found.poses[0] * np.repeat([1, 1 + 1e-4], [9, 3])
    for pose in (found.poses[1], nudged):
        cost = cloud.seen.squared_errors(pose[None]).sum()
        bound = pose_proof.bound_pose(cloud.seen, cloud.spreads, pose, cost, 500)
        assert bound.value <= found.costs[0]
        assert not bound.closes(cost, cloud.seen.floor)


def test_at_least_334_oxford_pairs_are_certified_and_none_is_beaten(shared):
    pairs = list(oxford_pairs(shared).values())
    results = estimate_fundamentals(pairs, cost="sampson")
    assert sum(result.certified for result in results) >= 334
    for (x1, x2), result in zip(pairs, results, strict=True):
        assert result.cost == pytest.approx((sampson_errors(result.F, x1, x2) ** 2).sum(), rel=1e-8)
        assert result.bound <= searched_sampson_cost(x1, x2, starts=4)


@pytest.mark.parametrize("motion", ["small", "large"])
def test_no_bound_on_a_small_noisy_set_is_above_what_many_starts_reach(motion):
    certified = 0
    for seed in range(15):
        x1, x2 = simulated(8 + seed % 5, noise=3.0, seed=seed, motion=motion)
        result, reached = (
            estimate_fundamental(x1, x2, cost="sampson"),
            searched_sampson_cost(x1, x2, starts=60),
        )
        assert result.bound <= reached
        assert result.cost <= reached * (1 + 1e-6) or not result.certified
        certified += result.certified
    assert certified >= 10


@pytest.mark.parametrize("seed", range(4))
def test_no_bound_on_a_pose_is_above_what_scipy_reaches(seed):
    pair = simulated_pair(["general", "plane"][seed % 2], seed, count=6 + seed, noise=2.0)
    view, inverse = simulated_view(seed, 4 + seed // 2, thickness=seed % 2, noise=5.0), np.linalg.inv(pair.K)

    def epipolar(x):
        E = np.cross(x[3:], Rotation.from_rotvec(x[:3]).as_matrix().T).T
        return sampson_errors(inverse.T @ E @ inverse, pair.x1, pair.x2)

    def in_camera(x):
        return Rotation.from_rotvec(x[:3]).apply(view.points - view.points.mean(axis=0)) + x[3:] + [0, 0, 6]

    def reprojection(x):
        image = in_camera(x) @ view.K.T
        return (image[:, :2] / image[:, 2:] - view.pixels).ravel()

    starts = np.random.default_rng(seed).normal(size=(8, 6))
    relative = min(2 * least_squares(epipolar, start, method="lm", max_nfev=60).cost for start in starts)
    fits = [least_squares(reprojection, start, method="lm", max_nfev=60) for start in starts]
    absolute = min(2 * fit.cost for fit in fits if (in_camera(fit.x)[:, 2] > 0).all())
    assert estimate_relative_pose(*pair[:3]).bound <= relative
    result = estimate_absolute_pose(*view[:3])
    assert result.certified
    assert result.bound <= absolute


@pytest.mark.parametrize("noise", [1e-7, 1e-5, 1e-3])
def test_with_tiny_errors_the_bound_is_below_the_cost_in_exact_arithmetic(noise):
    view = simulated_view(0, 20, noise=noise)
    result = estimate_absolute_pose(*view[:3])
    # Cayley's map makes a rotation of any rational quaternion.
    x, y, z, w = exact(Rotation.from_matrix(result.R).as_quat())
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    R = np.eye(3, dtype=int) + 2 * (w * cross + cross @ cross) / (x * x + y * y + z * z + w * w)
    image = (exact(view.points) @ R.T + exact(result.t)) @ exact(view.K).T
    assert result.certified
    assert result.bound <= ((image[:, :2] / image[:, 2:] - exact(view.pixels)) ** 2).sum()


@pytest.mark.parametrize(("offset", "certified"), [(5e6, True), (1e14, False)])
def test_a_far_origin_is_certified_only_if_the_returned_pose_has_the_cost(offset, certified):
    view = simulated_view(0, 20)
    result = estimate_absolute_pose(view.points + offset, view.pixels, view.K)
    image = (exact(view.points + offset) @ exact(result.R).T + exact(result.t)) @ exact(view.K).T
    cost = ((image[:, :2] / image[:, 2:] - exact(view.pixels)) ** 2).sum()
    assert result.cost == pytest.approx(float(cost), rel=1e-8)
    assert (result.certified, "origin" in result.message) == (certified, not certified)


@pytest.mark.parametrize(("offset", "certified"), [(1e6, True), (1e11, False)])
def test_a_far_origin_is_certified_only_if_the_returned_f_has_the_cost(offset, certified):
    x1, x2 = (x + offset for x in simulated_pair("general", 0, count=20)[:2])
    result = estimate_fundamental(x1, x2, cost="sampson")
    q1, q2 = (exact(np.column_stack([x, np.ones(20)])) for x in (x1, x2))
    lines1, lines2 = q2 @ exact(result.F), q1 @ exact(result.F).T
    cost = ((lines2 * q2).sum(axis=1) ** 2 / (lines1[:, :2] ** 2 + lines2[:, :2] ** 2).sum(axis=1)).sum()
    assert result.cost == pytest.approx(float(cost), rel=1e-7)
    assert (result.certified, result.unique, "origin" in result.message) == (
        certified,
        certified,
        not certified,
    )


def test_a_distant_first_point_does_not_round_the_others_by_more_than_is_charged():
    points = np.random.default_rng(0).normal(size=(20_000, 3))
    points[0] = 1e7, 2e7, 3e7
    cloud = pose_search.Cloud(Sightings(points, points[:, :2], np.eye(2)))
    seen = cloud.seen.points[1:200] * cloud.unit
    true = (exact(points[1:200]) - exact(points[1])) @ exact(cloud.axes).T
    errors = np.linalg.norm((exact(seen) - exact(seen[0]) - true).astype(float), axis=1)
    assert (errors <= 2 * TERM_ERROR * np.linalg.norm(seen, axis=1)).all()


def test_no_bound_certifies_a_cost_that_is_not_finite():
    assert not any(search.Bound(1.0).closes(cost, 0.0) for cost in (np.inf, np.nan))


def test_pixels_in_tiny_units_are_proved_as_closely_as_any():
    unit, pair, view = 2.0**-30, simulated_pair("general", 0, count=20), simulated_view(0, 20)
    scale = np.array([[unit], [unit], [1]])
    for estimate in (
        lambda s, K: estimate_fundamental(s * pair.x1, s * pair.x2, cost="sampson"),
        lambda s, K: estimate_relative_pose(s * pair.x1, s * pair.x2, K),
        lambda s, K: estimate_absolute_pose(view.points, s * view.pixels, K),
    ):
        small, usual = estimate(unit, scale * pair.K), estimate(1, pair.K)
        assert (small.certified, small.degeneracy) == (True, None)
        assert small.bound / unit**2 == pytest.approx(usual.cost, rel=1e-6)


def test_units_in_which_squared_errors_underflow_are_refused():
    unit, pair, view = 1e-158, simulated_pair("general", 0, count=20), simulated_view(0, 20)
    K = np.array([[unit], [unit], [1]]) * pair.K
    with pytest.raises(InputError, match="change the units"):
        estimate_relative_pose(unit * pair.x1, unit * pair.x2, K)
    with pytest.raises(InputError, match="change the units"):
        estimate_absolute_pose(view.points, unit * view.pixels, K)


def test_the_relaxation_bounds_a_pose_from_below_whatever_the_cutoff():
    view = simulated_view(4, 4, noise=20.0)
    cloud, best = cloud_of(view), estimate_absolute_pose(*view[:3])
    bound, poses = relax_pose(cloud.given, 1.5 * best.cost, max_order=2)
    assert 0 < bound <= best.cost
    assert cloud.given.squared_errors(poses).sum(axis=1).min() == pytest.approx(best.cost, rel=1e-4)


def test_a_time_limit_lets_the_proof_go_on(monkeypatch):
    monkeypatch.setattr(pose_search, "most_passes", lambda count: 20)
    view = simulated_view(0, 4)
    assert not estimate_absolute_pose(*view[:3]).certified
    assert estimate_absolute_pose(*view[:3], time_limit=600).proof == "subdivision"
