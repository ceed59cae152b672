"""The tolerances of the proofs in pixels. docs/proofs-pixels.md says where each is charged."""

from moments.support.arrays import EPSILON

# An estimate is certified when cost − bound ≤ RELATIVE_GAP·cost + a floor, which lets exact data be certified.
RELATIVE_GAP = 1e-6
# Errors are not told from none if they are below so many pixels, and below this share of the image's size.
_LEAST_ERROR, _LEAST_SHARE = 1e-6, 2e-9

# The rounding in a numerator or denominator, as a share of the product of its factors' norms.
TERM_ERROR = 32 * EPSILON
# A denominator is used to first order only where its rounding is below this share of it.
DENOMINATOR_ERROR = 1e-8
# The rounding in a constraint, at a point of norm 1. Its terms there add up to at most 18 in size.
CUBIC_ERROR = 18 * 128 * EPSILON
# What short sums and a small Cholesky factorisation can be wrong by, as a share of their terms' size.
MATRIX_ERROR = 256 * EPSILON
# An answer is measured again if the way back to the user's origin may magnify its rounding this many times.
FAR_ORIGIN = 1e4


def floor_of(observations: int, image_size: float) -> float:
    return observations * min(_LEAST_ERROR, _LEAST_SHARE * image_size) ** 2


def allowed_gap(cost: float, floor: float) -> float:
    return RELATIVE_GAP * cost + floor
