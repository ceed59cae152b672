"""Fundamental and essential matrices.

Simulated pairs are the large motion with 1 px of noise. OpenCV's eight-point estimate is neither optimal nor
certified. ncpol2sdpa builds the same order-2 relaxation and solves it with SCS through CVXPY; it runs once.
The brute-force search tries 1,500 epipoles and refines the best by the simplex method. First calls are timed
in a new process, imports included.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np

import geometry
from benchmarks import view_pairs
from benchmarks.harness import ROOT, SHARED, Row, best_times, duration, timing_row, unpublished

OPENCV = "OpenCV FM_8POINT"


def simulated(count: int, seed: int = 0, noise: float = 1.0) -> tuple:
    pair = geometry.simulate.two_views(count, noise=noise, seed=seed)
    return pair.x1, pair.x2


def opencv_on(pairs: list) -> list:
    return [cv2.findFundamentalMat(x1, x2, cv2.FM_8POINT) for x1, x2 in pairs]


def speed_rows() -> Iterator[Row]:
    smaller, larger = simulated(100_000), simulated(1_000_000)
    calls = [partial(geometry.estimate_fundamental, *pair) for pair in (smaller, larger)]
    tenth, ours, peer = best_times(*calls, partial(opencv_on, [larger]), rounds=3)
    yield timing_row("one certified F, a million matches", ours, OPENCV, peer)
    growth = ours / tenth
    what = "its time over that of 100,000 matches"
    yield Row(what, f"{growth:.3g}×", target="linear: ≤ 15×", met=growth <= 15, published=False)


def ncpol2sdpa_value(x1: np.ndarray, x2: np.ndarray) -> float:
    import ncpol2sdpa
    import sympy

    design = view_pairs.design_matrix(x1, x2)
    variables = ncpol2sdpa.generate_variables("f", 9, commutative=True)
    f = sympy.Matrix(variables)
    relaxation = ncpol2sdpa.SdpRelaxation(variables)
    objective = sympy.expand(f.dot(sympy.Matrix(design.T @ design) * f))
    relaxation.get_relaxation(2, objective=objective, equalities=[f.reshape(3, 3).det(), f.dot(f) - 1])
    relaxation.solve(solver="cvxpy", solverparameters={"solver": "SCS"})
    return relaxation.primal


def relaxation_rows() -> Iterator[Row]:
    pair = simulated(300)
    relax = partial(geometry.estimate_fundamental, *pair, method="moments")
    (ours,) = best_times(relax, rounds=3)
    start = time.perf_counter()
    value = ncpol2sdpa_value(*pair)
    yield timing_row('`method="moments"`, 300 matches', ours, "ncpol2sdpa", time.perf_counter() - start, 0.1)
    result = relax()
    theirs = f"ncpol2sdpa, unchecked: {1 - value / result.cost:.1e}"
    yield Row("its gap, relative to the optimum", f"{result.gap / result.cost:.1e}", theirs)


def certificate_rows(name: str, pairs: list) -> Iterator[Row]:
    results = geometry.estimate_fundamentals(pairs)
    proofs = ", ".join(
        f"{n} {proof}" for proof, n in Counter(result.proof for result in results).most_common()
    )
    beaten = sum(r.bound > view_pairs.brute_force_cost(*pair) for r, pair in zip(results, pairs, strict=True))
    met = beaten == 0 and all(result.certified for result in results)
    search = f"brute force beats {beaten} bounds"
    yield Row(f"proofs of {len(pairs)} {name}", proofs, search, target="all certified, none beaten", met=met)
    ours, peer = best_times(partial(geometry.estimate_fundamentals, pairs), partial(opencv_on, pairs))
    yield timing_row("the time for them all", ours, OPENCV, peer)


def subdivision_row(pairs: list) -> Row:
    results = geometry.estimate_fundamentals(pairs)
    hard = [pair for pair, result in zip(pairs, results, strict=True) if result.proof == "subdivision"]
    calls = [partial(geometry.estimate_fundamentals, hard, method=method) for method in ("auto", "moments")]
    ours, peer = (seconds / len(hard) for seconds in best_times(*calls, rounds=1))
    return timing_row("an Oxford pair that the closed form refuses", ours, "our relaxation", peer)


def inlier_rows() -> Iterator[Row]:
    for name in ("biscuit", "book", "cube", "game"):
        x1, x2, labels = view_pairs.adelaide_pair(SHARED, name)
        ours = view_pairs.f1_score(geometry.estimate_fundamental(x1, x2, threshold=2).inliers, labels > 0)
        mask = cv2.findFundamentalMat(x1, x2, cv2.USAC_MAGSAC, 2.0, 0.9999, 100_000)[1]
        peer = f"OpenCV MAGSAC: {view_pairs.f1_score(mask.ravel() > 0, labels > 0):.3f}"
        yield Row(f"F1 of the inliers at 2 px, {name}", f"{ours:.3f}", peer, target="≥ 0.9", met=ours >= 0.9)


def later_stage_rows() -> Iterator[Row]:
    pair = geometry.simulate.two_views(300, noise=1.0)
    x1, x2 = pair.x1, pair.x2
    reconstruct, essential = best_times(
        partial(geometry.reconstruct_two_view, x1, x2),
        partial(geometry.estimate_essential, x1, x2, pair.K),
    )
    yield Row("two-view reconstruction, 300 matches", duration(reconstruct))
    yield Row("one certified essential matrix, 300 matches", duration(essential))


def first_call_rows() -> Iterator[Row]:
    script = "import geometry as g; g.estimate_fundamental(*g.read_matches('examples/motorcycle.csv'))"
    with tempfile.TemporaryDirectory() as cache:
        for what in ("first F after installing, which compiles", "first F of a later process"):
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", script],
                cwd=ROOT,
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
            )
            yield Row(what, duration(time.perf_counter() - start))


def rows() -> Iterator[Row]:
    yield from speed_rows()
    yield from relaxation_rows()
    oxford = list(view_pairs.oxford_pairs(SHARED).values())
    yield from certificate_rows("Oxford pairs", oxford)
    yield from unpublished([subdivision_row(oxford)])
    yield from certificate_rows("AdelaideRMF structures", view_pairs.adelaide_structures(SHARED))
    yield from certificate_rows("pairs of 8 matches, 3 px noise", [simulated(8, k, 3.0) for k in range(300)])
    yield from inlier_rows()
    yield from later_stage_rows()
    yield from first_call_rows()
