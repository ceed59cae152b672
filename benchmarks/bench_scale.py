"""Polynomial problems at scale.

One run each at default settings, in a fresh process, with its peak memory. Written as squares, a chain has a bound
that needs no solver; expanded, it needs the sparse relaxation.
"""

from collections.abc import Iterator

import sympy

import geometry
import moments
from benchmarks import view_pairs
from benchmarks.harness import Row, best_times, duration, timing_row
from benchmarks.large_problems import Run, broyden_tridiagonal, chained_wood, quartic_on_the_sphere, run
from benchmarks.peer_ncpol2sdpa import relaxation_value


def modelling_row(what: str, done: Run) -> Row:
    ours = (
        f"{duration(done.modelling_seconds)} (all the rest: {duration(done.seconds - done.solver_seconds)})"
    )
    solver, ratio = (
        f"the SDP solver: {duration(done.solver_seconds)}",
        done.modelling_seconds / done.solver_seconds,
    )
    return Row(
        f"{what}: building and checking",
        ours,
        solver,
        f"ratio {ratio:.2f}",
        "ratio < 1",
        ratio < 1,
        published=False,
    )


def chain_rows() -> Iterator[Row]:
    for family in (broyden_tridiagonal, chained_wood):
        for expanded in (False, True):
            name = f"{family.__name__.replace('_', ' ')}, {'expanded' if expanded else 'as squares'}"
            small, large = (run(family, count, expanded=expanded) for count in (1000, 10_000))
            yield Row(f"{name}, 1,000 variables", str(small), target="certified", met=small.certified)
            slower, larger = large.seconds / small.seconds, large.megabytes / small.megabytes
            growth, met = f"{slower:.1f}× the time, {larger:.1f}× the memory", max(slower, larger) <= 15
            yield Row(f"{name}, 10,000 variables", str(large), "", growth, "≤ 15×", met and large.certified)
            for count, done in (("1,000", small), ("10,000", large)):
                if done.solver_seconds and done.seconds > 1:
                    yield modelling_row(f"{name}, {count}", done)


def fundamental_row() -> Row:
    pair = geometry.simulate.two_views(300, noise=0.5, seed=0)
    design = view_pairs.design_matrix(pair.x1, pair.x2)
    f = sympy.Matrix(sympy.symbols("f:9"))
    cost, equalities = (
        sympy.expand(f.dot(sympy.Matrix(design.T @ design) * f)),
        [f.reshape(3, 3).det(), f.dot(f) - 1],
    )

    def ours() -> None:
        assert moments.minimize(cost, [sympy.Eq(h, 0) for h in equalities]).certified

    peer = relaxation_value(cost, [], equalities, list(f), 2)[1]
    return timing_row(
        "the fundamental matrix, written in SymPy", best_times(ours, rounds=3)[0], "ncpol2sdpa", peer, 0.1
    )


def rows() -> Iterator[Row]:
    yield fundamental_row()
    quartic = run(quartic_on_the_sphere, 20)
    yield Row(
        "a dense quartic form on the sphere, 20 variables",
        str(quartic),
        target="certified",
        met=quartic.certified,
    )
    yield modelling_row("that quartic", quartic)
    yield from chain_rows()
