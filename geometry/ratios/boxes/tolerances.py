"""The tolerances of the proofs in pixels. docs/proofs-pixels.md says where each is charged."""

from moments.support.arrays import EPSILON

# An estimate is certified when cost − bound ≤ RELATIVE_GAP·cost + FLOOR·observations.
RELATIVE_GAP = 1e-6
# In px²: errors of 1e-6 px are not told from none.
FLOOR = 1e-12

# The rounding in a numerator or denominator, as a share of the product of its factors' norms.
TERM_ERROR = 32 * EPSILON
# A denominator is used to first order only where its rounding is below this share of it.
DENOMINATOR_ERROR = 1e-8
# The rounding in a constraint, at a point of norm 1. Its terms there add up to at most 18 in size.
CUBIC_ERROR = 18 * 128 * EPSILON
# What short sums and a small Cholesky factorisation can be wrong by, as a share of their terms' size.
MATRIX_ERROR = 256 * EPSILON


def allowed_gap(cost: float, observations: int) -> float:
    return RELATIVE_GAP * cost + FLOOR * observations
