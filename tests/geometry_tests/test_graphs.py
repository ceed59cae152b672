"""Rotation averaging and pose graphs, against published optima, another solver, and exact arithmetic."""

import itertools
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.spatial.transform import Rotation

import geometry
from geometry import DegenerateError, InputError, PoseGraph, average_rotations, simulate, solve_pose_graph
from geometry.graphs import poses, proof
from geometry.graphs.factor import Factor
from geometry.graphs.local import LocalSolver
from geometry.graphs.problem import Graph, Problem
from geometry.graphs.staircase import minimise

# The cost at the file's vertices, the optimum, and the optimum of the rotations' term alone.
PUBLISHED = {
    "smallGrid3D": (120559.8, 1025.398056, 484.9760727),
    "intel": (588.62199, 52.34822729, 3.63964597),
    "sphere2500": (2577260.1, 1687.005814, 885.3627006),
    "parking-garage": (16723.84, 1.262524428, 0.00173257797),
    "cubicle": (5078348.4, 717.1259907, 108.4396558),
}


def planar(angles):
    return Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()[:, :2, :2]


def noisy_pairs(views, pairs, degrees, seed=0):
    random, pairs = np.random.default_rng(seed), np.array(pairs)
    true = Rotation.random(views, rng=random).as_matrix()
    noise = Rotation.from_rotvec(random.normal(0, degrees, (len(pairs), 3)), degrees=True).as_matrix()
    return true @ true[0].T, pairs, noise @ true[pairs[:, 1]] @ true[pairs[:, 0]].swapaxes(1, 2)


def complete(views):
    return list(itertools.combinations(range(views), 2))


def ring(views, reach=1):
    return [(i, (i + step) % views) for i in range(views) for step in range(1, reach + 1)]


def degrees_between(first, second):
    return np.degrees(Rotation.from_matrix(first @ second.swapaxes(1, 2)).magnitude())


def pose_cost(graph, found):
    (i, j), d = graph.pairs.T, graph.dimension
    misfit = found[j] - found[i, :, :d] @ graph.measurements
    misfit[..., d] -= found[i, :, d]
    squares = np.square(misfit).sum(axis=1)
    return graph.weights[:, 0] @ squares[:, :d].sum(axis=1) + graph.weights[:, 1] @ squares[:, d]


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_optima_are_certified_without_the_vertices(name, shared):
    graph = geometry.read_pose_graph(shared / "data" / "posegraphs" / f"{name}.g2o.xz")
    at_vertices, optimum, turning = PUBLISHED[name]
    assert pose_cost(graph, graph.poses) == pytest.approx(at_vertices, rel=1e-6)
    solved = solve_pose_graph(replace(graph, poses=None))
    assert solved.certified
    assert [solved.cost, solved.bound, pose_cost(graph, solved.poses)] == pytest.approx(
        [optimum] * 3, rel=1e-8
    )
    relative = graph.measurements[..., :-1].swapaxes(1, 2)
    averaged = average_rotations(graph.pairs, relative, weights=graph.weights[:, 0])
    assert averaged.certified
    assert averaged.cost == pytest.approx(turning, rel=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_no_bound_is_above_what_multistart_reaches_in_heavy_noise(seed):
    _, pairs, measured = noisy_pairs(5, complete(5), 20 + 15 * seed, seed)

    def residuals(vectors):
        R = Rotation.from_rotvec(np.vstack([np.zeros(3), vectors.reshape(-1, 3)])).as_matrix()
        return (R[pairs[:, 1]] - measured @ R[pairs[:, 0]]).ravel()

    starts = np.random.default_rng(seed).normal(size=(6, 12))
    reached = min(2 * optimize.least_squares(residuals, start, method="lm").cost for start in starts)
    result = average_rotations(pairs, measured)
    assert 0.7 * reached < result.bound <= reached
    assert not result.certified or result.cost <= reached * (1 + 1e-6)


def test_a_relaxation_that_is_not_tight_is_refused_and_its_bound_is_the_relaxations():
    import cvxpy

    _, pairs, measured = noisy_pairs(7, complete(7), 150, seed=1)
    gram = cvxpy.Variable((21, 21), PSD=True)
    block = [slice(3 * view, 3 * view + 3) for view in range(7)]
    cost = sum(
        6 - 2 * cvxpy.trace(R.T @ gram[block[j], block[i]]) for (i, j), R in zip(pairs, measured, strict=True)
    )
    relaxed = cvxpy.Problem(cvxpy.Minimize(cost), [gram[rows, rows] == np.eye(3) for rows in block]).solve(
        "CLARABEL"
    )
    result = average_rotations(pairs, measured)
    assert not result.certified
    assert result.rank > 3
    assert result.bound == pytest.approx(relaxed, rel=1e-5)
    assert result.gap > 0.1


def test_the_proof_refuses_a_local_minimum_and_the_staircase_leaves_it():
    tail, head = np.array(ring(12)).T
    problem = Problem(Graph.of(tail, head, np.ones(12)), planar(np.full(12, 0.01)), np.ones((12, 2)))
    wound = planar(2 * np.pi * np.arange(12) / 12)
    trapped = LocalSolver(problem).descend(LocalSolver(problem).from_rotations(wound))
    assert problem.cost(trapped) > 6
    multipliers = problem.multipliers(trapped, problem.forces(problem.residuals(trapped)))
    assert proof.prove_convex(problem, multipliers) is None
    _, optimum = minimise(problem, wound)
    assert optimum.certified
    assert optimum.rank > 2
    assert optimum.cost == pytest.approx(12 * 8 * np.sin(0.005) ** 2)


def exactly(array):
    return np.vectorize(Fraction, otypes=[object])(array)


def exact_minimum_of_the_lagrangian(problem, multipliers):
    """In rationals, by elimination. None if it is unbounded."""
    graph, d, rows = problem.graph, problem.d, problem.A.shape[1]
    S = exactly(np.zeros((graph.nodes, rows, graph.nodes, rows)))
    for i, j, T, w in zip(
        graph.tail, graph.head, exactly(problem.transfer), exactly(problem.weights), strict=True
    ):
        S[i, :, i] += T.T @ (w[:, None] * T)
        S[j, :, j] += np.diag(w)
        S[j, :, i] -= w[:, None] * T
        S[i, :, j] -= T.T * w
    for node, block in enumerate(exactly(multipliers)):
        S[node, :d, node, :d] -= block
    S = S.reshape(graph.nodes * rows, -1)
    for k in (k for k in range(len(S)) if k // rows != graph.anchor):
        if S[k, k] <= 0:
            return None
        S = S - np.outer(S[:, k], S[k] / S[k, k])
    held = graph.anchor * rows + np.arange(d)
    return S[held, held].sum() + np.einsum("nii->ni", exactly(multipliers)).sum()


@pytest.mark.parametrize("seed", range(8))
def test_bounds_hold_in_exact_arithmetic_up_to_the_edge_of_convexity(seed):
    random = np.random.default_rng(seed)
    pairs = np.array([*ring(4), (2, 0), (0, 2)])
    measured = np.concatenate(
        [planar(random.normal(size=6)), 10.0 ** (seed % 4) * random.normal(size=(6, 2, 1))], 2
    )
    information = 10.0 ** random.uniform(-4, 4, (6, 3, 1)) * np.eye(3)
    problem = poses._problem(PoseGraph(pairs, measured, information))
    solver = LocalSolver(problem)
    X = solver.descend(solver.chordal_start())
    base = problem.multipliers(X, problem.forces(problem.residuals(X)))
    good, bad = -1e12, 1e12
    for _ in range(110):
        middle = (good + bad) / 2
        good, bad = (
            (middle, bad) if proof.prove_convex(problem, base + middle * np.eye(2)) else (good, middle)
        )
    for shift in (good, min(good, 0.0), good - 1):
        convexity = proof.prove_convex(problem, base + shift * np.eye(2))
        least = exact_minimum_of_the_lagrangian(problem, convexity.multipliers)
        assert least is not None
        for Z in (
            X,
            X + 1e-3 * random.normal(size=X.shape) * (np.arange(4) != problem.graph.anchor)[:, None, None],
        ):
            assert Fraction(proof.dual_bound(problem, convexity, Z)) <= max(least, 0)


@pytest.mark.parametrize("noise", [1e-13, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2])
def test_any_small_noise_is_certified_below_the_exact_cost_of_exact_rotations(noise):
    random, pairs = np.random.default_rng(0), np.array(ring(20, 2))
    headings, places = random.uniform(-1, 1, 20), random.normal(0, 100, (20, 2, 1))
    turns, (i, j) = planar(headings), pairs.T
    shifts = turns[i].swapaxes(1, 2) @ (places[j] - places[i]) + random.normal(0, noise, (40, 2, 1))
    graph = PoseGraph(
        pairs, np.concatenate([planar(headings[j] - headings[i] + random.normal(0, noise, 40)), shifts], 2)
    )
    solved = solve_pose_graph(graph)
    assert solved.certified
    found = exactly(solved.poses)
    tangent = found[:, 1, 0] / (1 + found[:, 0, 0])
    found[:, 0, 0] = found[:, 1, 1] = (1 - tangent**2) / (1 + tangent**2)
    found[:, 1, 0], found[:, 0, 1] = 2 * tangent / (1 + tangent**2), -2 * tangent / (1 + tangent**2)
    misfit = found[j] - found[i, :, :2] @ exactly(graph.measurements)
    misfit[..., 2] -= found[i, :, 2]
    assert Fraction(solved.bound) <= (misfit**2).sum()
    assert average_rotations(*noisy_pairs(20, pairs, noise)[1:]).certified


@pytest.mark.parametrize("density", [0.003, 0.3], ids=["sparse", "dense"])
def test_the_factors_meet_the_error_bound_that_the_proof_charges(density):
    part = sparse.random_array((200, 200), density=density, rng=0)
    matrix = sparse.csr_array(part @ part.T + 1e-6 * sparse.eye_array(200))
    L, D, order = Factor(matrix, density > 0.1).parts()
    wide = L.toarray().astype(np.longdouble)
    error = np.abs(wide * D @ wide.T - matrix.toarray()[order][:, order]).sum(axis=1)
    assert (error <= proof._factoring_error(L, D, np.ones(200))).all()


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_exact_data_and_trees_are_certified_in_any_units(scale):
    for pairs, degrees in ((complete(6), 0), (ring(6)[:-1], 30)):
        true, pairs, measured = noisy_pairs(6, pairs, degrees)
        result = average_rotations(pairs, measured, weights=np.full(len(pairs), scale))
        assert result.certified
        assert result.errors.max() < 1e-9
        assert degrees or np.allclose(result.rotations, true, atol=1e-12)


def test_one_heavy_edge_does_not_excuse_a_gap():
    _, pairs, measured = noisy_pairs(7, complete(7), 150, seed=1)
    result = average_rotations([*pairs, (6, 7)], [*measured, np.eye(3)], weights=[1] * len(pairs) + [1e25])
    assert not result.certified


@pytest.mark.parametrize(("views", "pairs", "share"), [(25, complete(25), 0.4), (200, ring(200, 5), 0.15)])
def test_wrong_pairs_are_rejected_and_the_rest_certified(views, pairs, share):
    far = [(view, (view + views // 2) % views) for view in range(0, views, 5)]
    true, pairs, measured = noisy_pairs(views, far + pairs, 0.5)
    wrong = (np.random.default_rng(1).random(len(pairs)) < share) | (np.arange(len(pairs)) < len(far))
    measured[wrong] = Rotation.random(wrong.sum(), rng=2).as_matrix()
    result = average_rotations(pairs, measured, threshold=4)
    assert result.certified
    assert np.array_equal(result.inliers, ~wrong)
    assert result.cost == pytest.approx(average_rotations(pairs[~wrong], measured[~wrong]).cost)
    assert degrees_between(result.rotations, true).max() < 4


def test_wrong_pairs_are_found_in_a_graph_with_few_triangles():
    random = np.random.default_rng(0)
    chords = [(view, (view + random.integers(1, 300)) % 300) for view in range(300) for _ in range(5)]
    true, pairs, measured = noisy_pairs(300, ring(300) + chords, 1)
    wrong = random.random(len(pairs)) < 0.3
    measured[wrong] = Rotation.random(wrong.sum(), rng=1).as_matrix()
    assert degrees_between(average_rotations(pairs, measured, threshold=6).rotations, true).max() < 4


def test_rejection_never_disconnects_a_view_that_two_pairs_disagree_on():
    result = average_rotations([(0, 1), (0, 1)], planar([0.5, -0.5]), threshold=1)
    assert result.inliers.sum() == 1
    assert sorted(result.errors) == pytest.approx([0, np.degrees(1)], abs=1e-6)


def test_a_view_in_no_pair_is_nan_and_a_weight_of_zero_drops_a_pair():
    result = average_rotations([(1, 3), (3, 1), (0, 1)], planar([0.2, 1, 1]), weights=[1, 0, 0])
    assert np.isnan(result.rotations[[0, 2]]).all()
    assert np.allclose(result.rotations[[1, 3]], planar([0, 0.2]))
    assert result.inliers.tolist() == [True, False, False]


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_simulated_walk_is_solved_wherever_its_fixed_pose_is(dimension):
    graph, true = simulate.pose_graph(400, dimension=dimension)
    solved = solve_pose_graph(replace(graph, poses=true, fixed=[77]))
    assert solved.certified
    assert solved.cost < solved.initial_cost == pytest.approx(pose_cost(graph, true))
    assert np.allclose(solved.poses[77], true[77])
    assert np.abs(solved.poses - true).max() < 2


def test_weights_of_very_different_sizes_are_certified():
    graph, _ = simulate.pose_graph(1000)
    factors = 10 ** np.random.default_rng(0).uniform(-1, 8, (len(graph.pairs), 1, 1))
    assert solve_pose_graph(replace(graph, information=factors * graph.information)).certified


def test_false_loop_closures_leave_a_gap():
    graph, true = simulate.pose_graph(60, dimension=2)
    random = np.random.default_rng(0)
    pairs = np.vstack([graph.pairs, random.permutation(60).reshape(-1, 2)])
    measured = np.vstack(
        [graph.measurements, np.concatenate([planar(random.uniform(0, 7, 30)), np.ones((30, 2, 1))], 2)]
    )
    solved = solve_pose_graph(PoseGraph(pairs, measured, poses=true))
    assert not solved.certified
    assert 0.5 * solved.cost < solved.bound < solved.cost < solved.initial_cost


def test_disconnected_graphs_are_named():
    with pytest.raises(DegenerateError, match=r"2 components \(views 0, 1; 2, 3\)"):
        average_rotations([(0, 1), (2, 3)], [np.eye(3)] * 2)
    with pytest.raises(DegenerateError, match=r"poses 10, 20; 30\)"):
        solve_pose_graph(PoseGraph([(0, 1)], [np.eye(2, 3)], poses=[np.eye(2, 3)] * 3, ids=[10, 20, 30]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: average_rotations([], []), "pairs must have shape"),
        (lambda: average_rotations([(1, 1)], [np.eye(3)]), "to itself"),
        (lambda: average_rotations([(0, 1)], [-np.eye(3)]), "determinant"),
        (lambda: average_rotations([(0, 1)], np.eye(3)), "a matrix for each pair"),
        (lambda: average_rotations([(0, 1)], [np.eye(3)], weights=[-1]), "weights holds -1"),
        (lambda: average_rotations([(0, 1)], [np.eye(3)], weights=[0]), "every weight"),
        (lambda: average_rotations([(0, 1)], [np.eye(3)], threshold=0), "degrees"),
        (lambda: solve_pose_graph("walk.g2o"), "read_pose_graph"),
        (lambda: PoseGraph([(0, 1)], [np.eye(2, 3)], np.diag([1, 1, 0])), "positive definite"),
        (lambda: solve_pose_graph(PoseGraph([(0, 1)], [np.eye(2, 3)], 1e99 * np.eye(3))), "units"),
        (lambda: solve_pose_graph(PoseGraph([(0, 1)], [np.eye(2, 3)], fixed=[0, 1])), "only one"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_poses_that_a_distant_origin_rounds_are_not_certified():
    graph, _ = simulate.pose_graph(30, noise=1e-6, angle_noise=1e-5)
    assert solve_pose_graph(graph).certified
    far = graph.poses.copy()
    far[:, :, -1] += 1e12
    assert not solve_pose_graph(replace(graph, poses=far)).certified
