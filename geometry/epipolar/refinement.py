"""Local refinement of F on an error in pixels: Problem 3 of Pham Dinh et al. (1997), and Sampson's error."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from geometry.core.matches import as_matches
from geometry.epipolar.pairs import NormalisedPairs
from geometry.epipolar.sampson import Matches, descend
from moments.local.status import LocalStatus
from moments.support.arrays import Floats
from moments.support.results import Result

_COSTS = ("sampson", "epipolar")


@dataclass(frozen=True, repr=False, eq=False)
class RefinedFundamental(Result):
    """A local minimum. The costs are sums of squared pixels; `pixel_error` is the RMS Sampson distance."""

    F: Floats
    cost: float
    initial_cost: float
    pixel_error: float
    iterations: int
    status: LocalStatus
    converged: bool


def refine_fundamental(
    F: ArrayLike, x1: ArrayLike, x2: ArrayLike, *, cost: str = "sampson"
) -> RefinedFundamental:
    """The nearest local minimum to `F` of the "sampson" or the symmetric "epipolar" distance, of rank 2.

    Args:
        F: The start. One of rank 3 is first projected to rank 2, which it keeps wherever its epipoles are.
        x1, x2: Matched pixels, (N, 2). Every match counts, so remove the outliers first.
        cost: "sampson", or "epipolar" for both points' squared distances from their epipolar lines.

    Returns:
        The refined `F`, its `cost` and `pixel_error`, and whether it `converged`. There is no certificate.

    Example:
        >>> import geometry
        >>> x1, x2 = geometry.read_matches("examples/motorcycle.csv")
        >>> geometry.refine_fundamental(geometry.estimate_fundamental(x1, x2).F, x1, x2).converged
        True
    """
    if cost not in _COSTS:
        raise InputError(f"cost must be 'sampson' or 'epipolar', not {cost!r}")
    pair = NormalisedPairs.of([as_matches(x1, x2, minimum=7)])
    matches = Matches.of(pair.q1, pair.q2, pair.T1[0], pair.T2[0])
    matrices, run, _ = descend(matches, pair.from_pixels(F), symmetric=cost == "epipolar")
    initial, final, steps, _ = run.figures[0].tolist()
    sampson = final if cost == "sampson" else float(matches.squared_distances(matrices).sum())
    status = run.status(0)
    return RefinedFundamental(
        F=pair.in_pixels(matrices)[0],
        cost=final,
        initial_cost=initial,
        pixel_error=(sampson / matches.size) ** 0.5,
        iterations=int(steps),
        status=status,
        converged=status.converged,
    )
