"""The usual pair of views by the shortest way: good matches, which the closed form certifies.

These are the general path's kernels without the Python between them, which costs five times the arithmetic.
The results are the same to the last bit. Any other pair is left to that path.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from geometry.core.matches import LARGEST_COORDINATE
from geometry.core.normalisation import normalise_in_place
from geometry.epipolar.closed_form import MOST_STEPS, descend_and_prove_each, descent_room
from geometry.epipolar.design import fill_factors, fill_spectra
from geometry.epipolar.distances import fill_sampson_distances
from geometry.epipolar.pairs import fill_in_pixels, fill_root_mean_squares
from geometry.epipolar.results import Fundamental, ProofMethod
from geometry.epipolar.tolerances import ABSOLUTE_GAP, NEARLY_PLANAR_RATIO, charged, closes
from moments.support.arrays import Floats, Ints
from moments.support.jit import for_size, lean

# The rows of `figures`. The first three are those of `descend_and_prove_each`.
_BOUND, _TRACE, _PIXEL_ERROR = 2, 3, 4
# Up to so many matches, the interpreter is done before Numba has loaded its cache.
_INTERPRETED_MATCHES = 2000


def quick_estimates(pairs: Sequence[tuple[Floats, Floats]]) -> list[Fundamental | None]:
    """The certified estimate of each pair of `shaped_matches`, or None for one that needs more care."""
    usual = [pair for pair in pairs if _is_usual(*pair)]
    if not usual:
        return [None] * len(pairs)
    count, lengths = len(usual), [len(x1) for x1, _ in usual]
    starts = [0, *accumulate(lengths)]
    F, figures = for_size(_solve, starts[-1], _INTERPRETED_MATCHES)(usual, starts, max(lengths))
    inliers = np.empty(starts[-1], bool)
    inliers.fill(True)
    found: list[Fundamental | None] = []
    for k, (eight_point_cost, cost, bound, trace, pixel_error) in enumerate(figures.T.tolist()):
        if not (bound > -np.inf and closes(cost, bound := charged(bound, trace), trace)):
            found.append(None)
            continue
        found.append(
            Fundamental(
                F=F[k],
                cost=cost,
                bound=bound,
                gap=cost - bound,
                certified=True,
                proof=ProofMethod.CLOSED_FORM,
                unique=True,
                degeneracy=None,
                pixel_error=pixel_error,
                inliers=inliers[starts[k] : starts[k + 1]],
                message="",
                eight_point_cost=eight_point_cost,
                solutions=F[k : k + 1],
            )
        )
    if count == len(pairs):
        return found
    return [found.pop(0) if _is_usual(*pair) else None for pair in pairs]


def _is_usual(x1: Floats, x2: Floats) -> bool:
    return x1.shape == x2.shape == (len(x1), 2) and len(x1) >= 8


def _solve(pairs: list[tuple[Floats, Floats]], starts: list[int], longest: int) -> tuple[Floats, Floats]:
    """The matrices in pixels, and a column of figures for each."""
    count, matches = len(pairs), starts[-1]
    # Both images are normalised in one call, the second's points after the first's.
    # NumPy's `concatenate` would hand the interpreter to another thread at every array.
    joined = bytearray().join([pair[side].tobytes() for side in (0, 1) for pair in pairs])
    q = np.ndarray((2 * matches, 2), buffer=joined)
    offsets = np.array(starts + [matches + start for start in starts[1:]])
    T, R, figures = np.zeros((2 * count, 3, 3)), np.zeros((count, 9, 9)), np.empty((5, count))
    eigenvalues, axes, columns = np.empty((count, 9)), np.empty((count, 9, 9)), np.empty((9, longest))
    q1, q2, T1, T2 = q[:matches], q[matches:], T[:count], T[count:]
    frames, svd, vector = descent_room()
    normalise_in_place(q, offsets, T)
    fill_factors(q1, q2, offsets, columns, R)
    fill_spectra(R, np.empty((9, 18)), eigenvalues, axes, figures[_TRACE])
    points = axes[:, 8].copy()
    descend_and_prove_each(R, eigenvalues, MOST_STEPS, points, figures, frames, svd, vector)
    F, distances = points.reshape(count, 3, 3), np.empty(matches)
    fill_sampson_distances(F, q1, q2, offsets, T[:, 0, 0].reshape(2, count).T.copy(), distances)
    _finish(T, eigenvalues, offsets, distances, figures)
    fill_in_pixels(F, T1, T2, svd)
    return F, figures


@lean
def _finish(T: Floats, eigenvalues: Floats, offsets: Ints, distances: Floats, figures: Floats) -> None:
    """Complete the figures. A pair that is unusable, degenerate or nearly planar gets a bound of −inf."""
    ratio = NEARLY_PLANAR_RATIO * NEARLY_PLANAR_RATIO
    fill_root_mean_squares(distances, offsets, figures[_PIXEL_ERROR])
    for pair in range(len(eigenvalues)):
        count, spectrum = offsets[pair + 1] - offsets[pair], eigenvalues[pair]
        is_usual = spectrum[7] > ABSOLUTE_GAP * figures[_TRACE, pair]
        is_usual &= not (spectrum[6] <= ratio * spectrum[8] and spectrum[5] >= ratio * spectrum[6])
        for image in range(pair, len(T), len(eigenvalues)):
            # No normalised point is further than 2·count from the centroid.
            reach = abs(T[image, 0, 2]) + abs(T[image, 1, 2]) + 2 * count
            is_usual &= reach <= LARGEST_COORDINATE * T[image, 0, 0]
        if not is_usual:
            figures[_BOUND, pair] = -math.inf
