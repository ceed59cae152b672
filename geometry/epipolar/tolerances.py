"""Every tolerance of the two-view certificates. Q is the cost's matrix, so trace Q is the cost's scale."""

from moments.support.arrays import EPSILON

# An estimate is certified when cost − bound ≤ RELATIVE_GAP·cost + ABSOLUTE_GAP·trace Q.
RELATIVE_GAP = 1e-6
ABSOLUTE_GAP = 1e-10

# The computed factor R is the exact one of a design matrix within FACTOR_ERROR·√trace Q of the true one.
# A level of the QR tree is nine reflections of at most 256 rows, each wrong by at most 4·256 unit roundoffs:
# 1e-12. Eight levels reach 10¹² matches, and the rest covers forming the rows and rotating R.
FACTOR_ERROR = 1e-11

# What products, Cholesky factors and eigenvalues of 9×9 matrices can be wrong by, relative to their trace.
SMALL_MATRIX_ERROR = 256 * EPSILON

# For `unique`, matrices or epipoles within this angle, in radians, are the same solution.
SAME_SOLUTION = 1e-2

# The relaxation's second moments have rank one, so one minimiser, if the other eigenvalues sum to less.
RANK_ONE_REMAINDER = 1e-3

# Matches are nearly planar if the three least singular values of the design matrix lie within this factor
# of each other, and the next one lies this factor above them. It decides a warning, never a certificate.
NEARLY_PLANAR_RATIO = 3.0

# A given F whose second singular value is below this share of its first, once normalised, has rank 1.
RANK_ONE_MATRIX = 1e-12

# Within this distance of an epipole, a point's epipolar line is rounding. Its slope is held there.
AT_EPIPOLE = 1e-8

# Entries of F this close in size, relatively, tie for the sign rule; the first of them is made positive.
SIGN_TIE = 1e-4


def allowed_gap(cost: float, trace: float) -> float:
    return RELATIVE_GAP * cost + ABSOLUTE_GAP * trace


def closes(cost: float, bound: float, trace: float) -> bool:
    """Whether `bound` certifies `cost`."""
    return bool(cost - bound <= allowed_gap(cost, trace))


def charged(bound: float, trace: float) -> float:
    """A bound for the matches themselves, from one for the computed 9×9 matrix RᵀR."""
    root = max(0.0, bound - SMALL_MATRIX_ERROR * trace) ** 0.5
    return max(0.0, root - FACTOR_ERROR * trace**0.5) ** 2
