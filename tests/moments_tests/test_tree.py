"""Branch and bound by itself: each bound is held against brute force, and each proof against the exact checker."""

import functools
import itertools
import json
import math
import pickle
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import differential_evolution

from moments import psd
from moments.algebra.rational import rounded_stack
from moments.branching import search as searching
from moments.branching import tree as trees
from moments.branching import workers
from moments.branching.conic import cliques_of
from moments.branching.incumbent import Incumbent
from moments.branching.node import Node, Processor
from moments.branching.proof import ROOT, TreeProof, bound_above
from moments.branching.records import Split, Strengthened
from moments.branching.relaxation import Relaxation
from moments.branching.search import Search
from moments.branching.strengthening import Strengthener
from moments.model.reading import read_problem
from moments.presolve.lowering import lowered
from moments.presolve.reformulation import Reformulation
from moments.presolve.substitution import substitute_objective
from moments.primal.derivatives import Functions
from moments.primal.interior import interior_point
from moments.solve.branch import Branching
from moments.solve.second_order import SecondOrder
from moments.solve.settings import Settings
from tests.moments_tests.tree_cases import best_on_grid, random_problem, refusal


def searched(problem, tolerance=1e-6, work=5.0, executor=None):
    search = Search(problem, tolerance, executor=executor)
    search.run(work)
    search.close()
    return search


def assert_settled_at(search, optimum, tolerance=1e-6):
    allowed = tolerance * max(1, abs(optimum))
    assert search.is_settled
    assert search.incumbent.value == pytest.approx(optimum, abs=2 * allowed)
    assert 0 <= search.incumbent.value - search.bound <= 1.001 * allowed
    assert refusal(search.problem, search.proof(), search.bound) is None


def semidefinite_tree(problem, tolerance, work):
    """The bound and proof of a tree that has no linear rival, and its incumbent's value."""
    substitution = substitute_objective(problem)
    model = lowered(substitution.problem)
    incumbent, tree = Incumbent(problem, substitution, model, tolerance), trees.Tree([Node(ROOT, model.ends)])
    tree.grow(Processor(Relaxation(model, cliques_of(model)), incumbent), work)
    bound = bound_above(model, min(tree.bound, incumbent.cutoff))
    return bound, TreeProof(model, substitution.links, tree.log, bound == math.inf), incumbent.value


def knapsack(count=11):
    """A quadratic knapsack, and its optimum by enumeration."""
    random = np.random.default_rng(1)
    gains, weights = np.triu(random.integers(-9, 10, (count, count))), random.integers(5, 30, count)
    names = [f"x{i}" for i in range(count)]
    objective = " + ".join(f"({gains[i, j]})*x{i}*x{j}" for i, j in zip(*gains.nonzero(), strict=True))
    load = " + ".join(f"{w}*x{i}" for i, w in enumerate(weights))
    points = (np.arange(2**count)[:, None] >> np.arange(count)) & 1
    points = points[points @ weights == 90]
    problem = read_problem(
        objective, [f"{load} == 90"], names, integers=names, bounds=dict.fromkeys(names, (0, 1))
    )
    return problem, float(((points @ gains) * points).sum(axis=1).min())


@pytest.mark.parametrize("seeds", [range(start, start + 20) for start in range(0, 80, 20)], ids=str)
def test_no_grid_point_beats_the_bound_and_the_checker_accepts_it(seeds):
    settled = 0
    for seed in seeds:
        problem, grids = random_problem(seed)
        best = best_on_grid(problem, grids)
        if seed % 4:
            search = searched(problem, work=0.1)
            bound, proof, value = search.bound, search.proof(), search.incumbent.value
        else:
            bound, proof, value = semidefinite_tree(problem, 1e-6, 0.1)
        assert bound <= best, seed
        assert bound == -math.inf or refusal(problem, proof, bound) is None, seed
        settled += bound == math.inf or value - bound <= 1e-6 * max(1, abs(value)) < math.inf
    assert settled >= 14


@pytest.mark.parametrize(
    ("objective", "constraints", "integers", "optimum"),
    [
        ("-x - y", ["1000000000000x + 1000000000001y <= 2000000000000", "x^2 = x", "y^2 = y"], None, -1),
        ("(k - 3/2)^2", [], "k", 0.25),
        ("(x + y - 3)^2 + (x - 2y)^2 + (k - x - 0.4)^2", [], "k", 0.16 * 9 / 14),
        ("x^100 + y^100 - x", ["0 <= x <= 1", "0 <= y <= 1"], None, -0.99 * 0.01 ** (1 / 99)),
        ("x + y", [psd([["x", 1], [1, "y"]]), "x <= 9", "y <= 9"], "x", 2),
        ("t", ["t >= x*y - x", "-1 <= x <= 2", "-1 <= y <= 2"], None, -4),
        ("-x - 3y", ["u*x = 0", "u + v = 1 + w", "x + y <= 4", *(f"{v} >= 0" for v in "xyuvw")], None, -12),
        ("5", ["x^2 + y^2 = 25", "x >= 1", "y >= 1"], "x y", 5),
    ],
)
def test_known_optima(objective, constraints, integers, optimum):
    assert_settled_at(searched(read_problem(objective, constraints, integers=integers)), optimum)


@pytest.mark.parametrize(
    ("constraints", "integers"),
    [
        (["x^2 + y^2 = 21"], "x y"),
        (["0.2 <= x <= 0.8", "y = x"], "x"),
        (["x*y >= 1.01", "x + y <= 2", "x >= 0", "y >= 0"], None),
        (["x + y >= 1", "x + y <= 1/3"], None),
    ],
)
def test_infeasibility_is_proved(constraints, integers):
    search = searched(problem := read_problem("x + y", constraints, integers=integers))
    assert search.bound == math.inf
    assert refusal(problem, search.proof(), math.inf) is None


def test_the_proof_of_one_bound_proves_no_false_one():
    problem, optimum = knapsack()
    assert_settled_at(search := searched(problem), optimum)
    assert refusal(problem, search.proof(), optimum - 7) is None
    assert refusal(problem, search.proof(), optimum + 1) is not None


def test_a_stopped_search_proves_its_bound_and_resumes_to_the_same_end():
    problem, optimum = knapsack()
    search = searched(problem, work=0.01)
    assert -math.inf < search.bound < optimum
    assert refusal(problem, pickle.loads(pickle.dumps(search.proof())), search.bound) is None
    search.run()
    assert_settled_at(search, optimum)
    assert search.nodes == searched(problem, work=math.inf).nodes


def test_a_tree_that_outgrows_its_memory_stops_with_its_bound(monkeypatch):
    monkeypatch.setattr(trees, "MOST_BYTES", 20_000)
    search = searched(problem := knapsack()[0])
    assert not search.is_settled
    assert "outgrew" in search.advice()
    assert refusal(problem, search.proof(), search.bound) is None


def test_a_variable_with_no_bound_is_named():
    search = searched(read_problem("x*y", ["0 <= x <= 1"]), work=0.2)
    assert search.bound == -math.inf
    assert "bounds on y" in search.advice()


class _LosingExecutor(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *arguments):
        self.submitted += 1
        if self.submitted % 3:
            return super().submit(*arguments)
        lost = Future()
        lost.set_exception(ConnectionError("the worker is gone"))
        return lost


@pytest.mark.parametrize("kind", [ProcessPoolExecutor, _LosingExecutor])
def test_workers_give_one_proof_even_if_some_are_lost(kind, monkeypatch):
    monkeypatch.setattr(searching, "_SERIAL_WORK", 0.0)
    monkeypatch.setattr(searching, "_FEWEST_SPREAD_NODES", 2)
    monkeypatch.setattr(workers, "_TASK_WORK", 0.02)
    problem, optimum = knapsack()
    with kind(2) as executor:
        assert_settled_at(search := searched(problem, work=math.inf, executor=executor), optimum)
    assert search._workers.work > 0


def test_a_large_moment_matrix_gives_a_checked_bound():
    random = np.random.default_rng(0)
    names = [f"x{i}" for i in range(26)]
    objective = " + ".join(
        f"({random.integers(-50, 51)})*{a}*{b}" for a in names for b in [*names, "1"] if a <= b or b == "1"
    )
    problem = read_problem(objective, bounds=dict.fromkeys(names, (0, 1)))
    bound, proof, value = semidefinite_tree(problem, 1e-4, 3.0)
    assert 0 < value - bound <= 1e-4 * abs(value)
    assert refusal(problem, proof, bound) is None


def test_the_local_solver_copes_with_hundreds_of_equalities():
    """A chain of unit links that is pulled straight."""
    count = 200
    links = [f"(x{i + 1} - x{i})^2 + (y{i + 1} - y{i})^2 = 1" for i in range(count)]
    problem = read_problem(f"-3x{count} - 4y{count}", [*links, "x0 = 0", "y0 = 0"])
    functions = Functions(rounded_stack([problem.objective, *problem.equalities], problem.count), 0, 0)
    start, free = np.append(np.arange(count + 1.0), np.zeros(count + 1)), np.full(problem.count, np.inf)
    x, _ = interior_point(functions, start, -free, free)
    assert float(problem.objective(x.tolist())) == pytest.approx(-5 * count, rel=1e-7)


def test_a_convex_quadratic_with_long_coefficients_stays_convex():
    random, names = np.random.default_rng(0), [f"x{i}" for i in range(20)]
    a, b = random.normal(size=(25, 20)) * 10.0 ** random.integers(-2, 3, 20), random.normal(size=25)
    rows = (" + ".join(f"({c!r})*{x}" for c, x in zip(row, names, strict=True)) for row in a.tolist())
    objective = " + ".join(f"({row} - ({Fraction(t)}))^2" for row, t in zip(rows, b, strict=True))
    assert_settled_at(searched(read_problem(objective)), float(np.linalg.lstsq(a, b)[1][0]))


@pytest.mark.parametrize(
    "name",
    [
        *("hmittelman", "meanvarx", "graphpart_2pm-0044-0044", "nvs14", "spar020-100-3", "ex9_1_2", "st_e03"),
        *("kall_congruentcircles_c32", "pooling_haverly2stp", "case3_lmbd__sad", "case14_ieee__api"),
    ],
)
def test_library_instances(name, shared):
    (entry,) = (
        e for e in json.loads((shared / "problems" / "library.json").read_text()) if e["name"] == name
    )
    sense = 1 if entry["sense"] == "min" else -1
    problem = read_problem(entry["objective"], entry["constraints"], sense=sense, integers=entry["integers"])
    assert_settled_at(searched(problem, 1e-4), sense * entry["optimum"], 1e-4)


def test_coefficients_near_underflow_keep_their_proportions():
    search = searched(
        problem := read_problem("x", ["1e-250x^2 + 4e-250y^2 <= 9e-250", "-5 <= x <= 5"]), work=0.1
    )
    assert -math.inf < search.bound <= -3
    assert refusal(problem, search.proof(), search.bound) is None


def strengthened(problem, nodes, start=None):
    """A linear tree of a few nodes, whose upper ones are then bounded at order 2; and its incumbent."""
    substitution = substitute_objective(problem)
    model = lowered(substitution.problem)
    incumbent, tree = Incumbent(problem, substitution, model, 1e-6), trees.Tree([Node(ROOT, model.ends)])
    if start is not None:
        incumbent.start_at(start)
    processor = Processor(Relaxation(model), incumbent)
    while len(tree.log) < nodes and tree.can_grow(incumbent.cutoff):
        tree.grow(processor, 1e-9)
    before = tree.bound
    strengthener = Strengthener(model, functools.partial(SecondOrder.built, settings=Settings()))
    for _ in range(6):
        strengthener.take_turn(tree, 1e9, incumbent.cutoff)
    bound = bound_above(model, min(tree.bound, incumbent.cutoff))
    return before, bound, TreeProof(model, substitution.links, tree.log, bound == math.inf)


def test_order_2_at_nodes_beats_no_grid_point_and_the_checker_accepts_it():
    raised = 0
    for seed in range(300):
        problem, grids = random_problem(seed)
        _, bound, proof = strengthened(problem, nodes=3)
        if any(isinstance(record, Strengthened) for records in proof.log.values() for record in records):
            raised += 1
            assert bound <= best_on_grid(problem, grids), seed
            assert refusal(problem, proof, bound) is None, seed
    assert raised >= 10


def test_order_2_closes_a_subtree_and_proves_no_more_than_is_true():
    names = [f"x{i}" for i in range(6)]
    chain = " + ".join(
        f"({a} {b} - 1)^2 + ({a}^2 - 2)^2 + ({b}^2 - 2)^2 - {b}/2" for a, b in itertools.pairwise(names)
    )
    problem = read_problem(chain, [], names, bounds=dict.fromkeys(names, (-2, 3)))
    best = differential_evolution(lambda x: float(problem.objective(x.tolist())), [(-2, 3)] * 6, rng=0)
    before, bound, proof = strengthened(problem, nodes=4, start=best.x)
    least = best.fun
    assert before < least - 1e-2
    assert bound == pytest.approx(least, abs=1e-6)
    assert refusal(problem, proof, bound) is None
    for records in proof.log.values():
        records[:] = [r._replace(value=least + 1) if isinstance(r, Strengthened) else r for r in records]
    assert refusal(problem, proof, least + 1e-3) is not None


def tree_split_once():
    tree = trees.Tree([Node(2, np.zeros(2), -9.0), Node(3, np.zeros(2), -5.0)])
    tree.log = {ROOT: [Split(0, 0.0)], 2: [Split(0, 0.0)]}
    return tree


def test_the_bound_holds_if_strengthening_is_interrupted(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    tree = tree_split_once()
    monkeypatch.setattr(trees, "sorted", interrupt, raising=False)
    with pytest.raises(KeyboardInterrupt):
        tree.strengthen(2, Strengthened(0.0, np.zeros(2), None, 0))
    assert tree.bound <= -5


def test_nodes_from_a_worker_inherit_what_was_proved_above_them_meanwhile():
    tree = tree_split_once()
    lent = [tree.lend(), tree.lend()]
    tree.strengthen(2, Strengthened(0.0, np.zeros(2), None, 0))
    tree.replace(lent, [Node(4, np.zeros(2), -8.0), Node(6, np.zeros(2), -4.0)], [Node(5, np.zeros(2), -7.0)])
    assert (tree.bound_below(2), tree.bound_below(3)) == (pytest.approx(0), -4)


def test_a_large_tree_does_not_go_before_the_first_relaxation():
    names = [f"x{i}" for i in range(16)]
    quartic = " + ".join(map("*".join, itertools.combinations_with_replacement(names, 4)))
    problem = read_problem(quartic, [" + ".join(f"{x}^2" for x in names) + " == 1"], names)
    tree = Branching(Reformulation.of(problem), Settings(), None)
    assert not tree.is_due(30.0, is_first=True)
    assert tree.is_due(30.0, is_first=False)
    assert not tree.is_due(1e4, is_first=True)


def test_a_small_tree_goes_before_the_first_relaxation_only_if_that_is_dear():
    tree = Branching(
        Reformulation.of(read_problem("x^4 - x y", ["x^2 + y^2 == 1"], ["x", "y"])), Settings(), None
    )
    assert not tree.is_due(30.0, is_first=True)
    assert tree.is_due(1e4, is_first=True)
