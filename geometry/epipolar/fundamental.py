"""The fundamental matrix of least algebraic error, or of least Sampson error, on  ‖F‖ = 1, det F = 0.

The first, Σ(q2ᵀ F q1)² in Hartley's normalised coordinates q, is problem (4) of Bugarin et al. (2015).
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from geometry.core.matches import shaped_matches, usable_matches
from geometry.epipolar.inliers import as_threshold, fundamental_inliers
from geometry.epipolar.methods import METHODS, solve_pairs
from geometry.epipolar.pairs import NormalisedPairs
from geometry.epipolar.quick import quick_estimates
from geometry.epipolar.results import Answer, Degeneracy, Fundamental, ProofMethod
from moments.support.arrays import Bools, Floats
from moments.support.parallel import map_on_cores

COSTS = ("algebraic", "sampson")
_LEAST_MATCHES = 7
# A chunk ends at this many pairs or matches: a few milliseconds of work, on data that stays in the cache.
_CHUNK_PAIRS = 64
_CHUNK_MATCHES = 40_000
# RANSAC and the relaxation take tens of milliseconds a pair, so workers need smaller chunks to share them.
_SLOW_CHUNK_PAIRS = 4

Matches = tuple[Floats, Floats]


class _Selection(NamedTuple):
    matches: Matches
    inliers: Bools


def estimate_fundamental(
    x1: ArrayLike,
    x2: ArrayLike,
    *,
    cost: str = "algebraic",
    method: str = "auto",
    threshold: float | None = None,
) -> Fundamental:
    """The rank-2 matrix of least error, with a proof that none is better.

    Args:
        x1, x2: Seven or more matched pixels in OpenCV's order, x2ᵀ F x1 = 0, with coordinates up to 1e100. They
            are (N, 2), (N, 1, 2) or homogeneous (N, 3). A (2, N) array is an error: it is never transposed.
        cost: "algebraic", or "sampson" for the sum of squared Sampson distances in pixels.
        method: For the algebraic cost. "auto" tries Newton's method and a closed-form proof, then a subdivision
            of the epipole's plane, and then the semidefinite relaxation of order 2 (Bugarin et al., 2015,
            Algorithm 1). "moments" goes straight to that, and is about a thousand times slower. "eight_point"
            is Hartley's normalised algorithm, which is certified only on data without noise.
        threshold: If the matches hold outliers, the Sampson distance in pixels within which RANSAC keeps a
            match. The estimate and its proof then cover `inliers` only. It needs the `robust` extra.

    Returns:
        `F`, its `cost`, a `bound` below which no matrix lies, and whether it is `certified`.

    Example:
        >>> import geometry
        >>> pair = geometry.simulate.two_views(100, noise=0.5)
        >>> geometry.estimate_fundamental(pair.x1, pair.x2, cost="sampson").certified
        True
    """
    _check_options(cost, method, threshold)
    matches = shaped_matches(x1, x2)
    quick = _quick([matches], cost, method, threshold)[0]
    return quick or _estimate([_select(matches, threshold)], cost, method)[0]


def estimate_fundamentals(
    pairs: Iterable[tuple[ArrayLike, ArrayLike]],
    *,
    cost: str = "algebraic",
    method: str = "auto",
    threshold: float | None = None,
    executor: Executor | None = None,
) -> list[Fundamental]:
    """`estimate_fundamental` of each (x1, x2) in `pairs`, with the same results to the last bit.

    Args:
        pairs: Any iterable of (x1, x2), of any sizes. A wrong shape raises an error that names the pair.
        cost, method, threshold: As for `estimate_fundamental`.
        executor: Any `concurrent.futures.Executor`, for chunks of pairs. An ordinary pair takes so little time
            that workers pay mostly with a threshold or the method "moments".

    Returns:
        A result for each pair. One with too few matches or inliers, or with a coordinate that is not finite,
        does not stop the rest: it has a NaN matrix, the degeneracy "unusable" and the reason in `message`.

    Example:
        >>> import geometry
        >>> x1, x2 = geometry.read_matches("examples/motorcycle.csv")
        >>> [found.certified for found in geometry.estimate_fundamentals([(x1, x2), (x1[:5], x2[:5])])]
        [True, False]
    """
    _check_options(cost, method, threshold)
    slow = method == "moments" or threshold is not None
    chunks = _chunks(pairs, _SLOW_CHUNK_PAIRS if slow else _CHUNK_PAIRS)
    work = partial(_estimate_chunk, cost=cost, method=method, threshold=threshold)
    return [result for results in map_on_cores(work, chunks, executor) for result in results]


def _check_options(cost: str, method: str, threshold: float | None) -> None:
    if cost not in COSTS:
        raise InputError(f"cost must be 'algebraic' or 'sampson', not {cost!r}")
    if cost == "sampson" and method != "auto":
        raise InputError(
            f"method={method!r} is for the algebraic cost: with cost='sampson', leave it at 'auto'"
        )
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    if threshold is not None:
        as_threshold(threshold)


def _chunks(pairs: Iterable[tuple[ArrayLike, ArrayLike]], most_pairs: int) -> Iterator[list[Matches]]:
    if not isinstance(pairs, Iterable):
        raise InputError(f"pairs must be a sequence of (x1, x2), not {type(pairs).__name__}")
    chunk: list[Matches] = []
    size = 0
    for position, pair in enumerate(pairs):
        try:
            x1, x2 = pair
            chunk.append(shaped_matches(x1, x2))
        except (TypeError, ValueError) as error:
            raise InputError(f"pairs[{position}] must be the two arrays (x1, x2): {error}") from None
        size += len(chunk[-1][0])
        if len(chunk) == most_pairs or size >= _CHUNK_MATCHES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def _estimate_chunk(
    chunk: list[Matches], cost: str, method: str, threshold: float | None
) -> list[Fundamental]:
    quick = _quick(chunk, cost, method, threshold)
    left = [matches for matches, result in zip(chunk, quick, strict=True) if result is None]
    others = iter(_estimate_with_care(left, cost, method, threshold))
    return [result or next(others) for result in quick]


def _quick(chunk: list[Matches], cost: str, method: str, threshold: float | None) -> list[Fundamental | None]:
    is_plain = (cost, method, threshold) == ("algebraic", "auto", None)
    return quick_estimates(chunk) if is_plain else [None] * len(chunk)


def _estimate_with_care(
    chunk: list[Matches], cost: str, method: str, threshold: float | None
) -> list[Fundamental]:
    selections, failures = [], {}
    for position, matches in enumerate(chunk):
        try:
            selections.append(_select(matches, threshold))
        except InputError as error:
            failures[position] = _unusable(len(matches[0]), str(error))
    results = _estimate(selections, cost, method) if selections else []
    for position, failure in failures.items():
        results.insert(position, failure)
    return results


def _select(matches: Matches, threshold: float | None) -> _Selection:
    x1, x2 = usable_matches(*matches, minimum=_LEAST_MATCHES)
    if threshold is None:
        return _Selection((x1, x2), np.ones(len(x1), dtype=bool))
    inliers = fundamental_inliers(x1, x2, threshold)
    return _Selection((x1[inliers], x2[inliers]), inliers)


def _estimate(selections: list[_Selection], cost: str, method: str) -> list[Fundamental]:
    pairs = NormalisedPairs.of([selection.matches for selection in selections])
    if cost == "sampson":
        from geometry.epipolar.sampson_search import in_given_pixels, minimise_pairs

        answers, eight_point_costs = minimise_pairs(pairs)
    else:
        answers, eight_point_costs = solve_pairs(pairs, method)
    best = np.array([answer.solutions[0] for answer in answers]).reshape(-1, 3, 3)
    matrices = pairs.in_pixels(best)
    if cost == "sampson":
        answers = [
            in_given_pixels(answers[k], matrices[k], *selection.matches, pairs.T1[k], pairs.T2[k])
            for k, selection in enumerate(selections)
        ]
        pixel_errors = [(a.cost / len(s.matches[0])) ** 0.5 for a, s in zip(answers, selections, strict=True)]
    else:
        pixel_errors = pairs.pixel_errors(best).tolist()
    results = []
    for pair, (answer, selection) in enumerate(zip(answers, selections, strict=True)):
        solutions = matrices[pair : pair + 1]
        if len(answer.solutions) > 1:
            solutions = pairs.in_pixels(answer.solutions.reshape(-1, 3, 3), [pair])
        results.append(
            Fundamental(
                F=matrices[pair],
                **answer.figures(),
                eight_point_cost=eight_point_costs[pair],
                pixel_error=pixel_errors[pair],
                inliers=selection.inliers,
                solutions=solutions,
                message=answer.message(len(selection.matches[0]), len(selection.inliers), method),
            )
        )
    return results


def _unusable(count: int, reason: str) -> Fundamental:
    nothing = Answer(np.empty((0, 9)), np.nan, 0.0, ProofMethod.NONE, False, Degeneracy.UNUSABLE)
    return Fundamental(
        F=np.full((3, 3), np.nan),
        **nothing.figures(),
        eight_point_cost=np.nan,
        pixel_error=np.nan,
        inliers=np.zeros(count, dtype=bool),
        solutions=np.empty((0, 3, 3)),
        message=reason,
    )
