"""The trust-region subproblem and dense least squares

The subproblems have n = 500 and a Gaussian matrix's spectrum, and each row is the mean over its problems. Our
times include the check of the bound. The peer is the subproblem solver of SciPy's `trust-exact`, with both of
its tolerances at 1e-9 and up to 200 iterations; the errors are relative, in the value, against a full
eigendecomposition. The NIST runs are 27 regressions from two starts each, with analytic Jacobians and each
solver's default settings. These solvers compile nothing.
"""

from functools import partial

import numpy as np
import scipy.optimize
from scipy.optimize._trustregion_exact import IterativeSubproblem

import moments
from benchmarks import nist
from benchmarks.harness import SHARED, Row, best_times, duration, timing_row, unpublished
from benchmarks.subproblems import KINDS, optimum_by_eigenvalues, random_subproblem

SIZE = 500


def scipy_minimizer(A, b, radius):
    solver = IterativeSubproblem(
        np.zeros(len(b)), lambda x: 0.0, lambda x: b, lambda x: A, k_easy=1e-9, k_hard=1e-9, maxiter=200
    )
    return solver.solve(radius)[0]


def mean_times(problems, *solvers):
    calls = (lambda solve=solve: [solve(*problem) for problem in problems] for solve in solvers)
    return [seconds / len(problems) for seconds in best_times(*calls, rounds=3)]


def against_scipy(what, problems, at_most=None):
    ours, peer = mean_times(problems, moments.solve_trust_region, scipy_minimizer)
    return timing_row(f"Subproblem, {what}: `auto`", ours, "SciPy", peer, at_most)


def accuracy(problems):
    errors = []
    for A, b, radius in problems:
        optimum = optimum_by_eigenvalues(A, b, radius)
        points = (moments.solve_trust_region(A, b, radius).x, scipy_minimizer(A, b, radius))
        errors.append([abs((x @ A @ x / 2 + b @ x) / optimum - 1) for x in points])
    ours, peer = np.max(errors, axis=0)
    return Row(
        "Subproblem: largest error", f"{ours:.1e}", f"SciPy: {peer:.1e}", "", "no larger", ours <= peer
    )


def methods_compared(kind, problems):
    solvers = [partial(moments.solve_trust_region, method=name) for name in ("dichotomy", "safeguard")]
    times = mean_times(problems, *solvers)
    third, second = (
        f"{duration(seconds)}, {np.mean([solve(*each).iterations for each in problems]):.0f} factorisations"
        for solve, seconds in zip(solvers, times, strict=True)
    )
    ratio = f"ALG 3 takes {times[0] / times[1]:.2f} of the time"
    return Row(f"Subproblem, {kind}: `dichotomy` (ALG 3)", third, f"`safeguard` (ALG 2): {second}", ratio)


def nist_digits():
    runs = nist.runs(SHARED / "data" / "nist_strd")
    for method, peer_method, target in (
        ("trust_region", "trf", 52),
        ("levenberg_marquardt", "lm", None),
        ("gauss_newton", None, None),
    ):
        ours = solved(runs, partial(moments.least_squares, method=method))
        peer = peer_method and solved(runs, partial(scipy.optimize.least_squares, method=peer_method))
        yield Row(
            f"NIST runs with 6 digits in every parameter: `{method}`",
            f"{ours} of {len(runs)}",
            f"SciPy `{peer_method}`: {peer}" if peer_method else "",
            target=f"≥ {target}" if target else "",
            met=ours >= target if target else None,
        )
    tight = partial(scipy.optimize.least_squares, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=2000)
    ours, peer = best_times(
        *(partial(solved, runs, solve) for solve in (moments.least_squares, tight)), rounds=2
    )
    yield timing_row(
        "All NIST runs", ours, f"SciPy `trf` at tolerances of 1e-15 ({solved(runs, tight)} solved)", peer
    )


def solved(runs, solve):
    with np.errstate(all="ignore"):
        return sum(run.digits(solve(run.residuals, run.start, run.jacobian).x) >= 6 for run in runs)


def rows():
    rng = np.random.default_rng(0)
    problems = {
        kind: [random_subproblem(rng, SIZE, kind) for _ in range(8 if kind == "easy" else 3)]
        for kind in KINDS
    }
    for kind, group in problems.items():
        yield against_scipy(kind, group, at_most=1 / 3)
    convex = [(A + 70 * np.eye(SIZE), b, 100.0) for A, b, _ in problems["easy"][:3]]
    yield against_scipy("convex with its minimum inside the ball, where SciPy factors once", convex)
    yield accuracy([problem for group in problems.values() for problem in group])
    yield from unpublished(methods_compared(kind, group) for kind, group in problems.items())
    yield from nist_digits()
