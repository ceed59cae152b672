"""The tolerances and budgets of rotation averaging and pose graphs."""

# An answer is certified when cost − bound ≤ RELATIVE_GAP · cost + a floor.
RELATIVE_GAP = 1e-6
# The floor lets exact data be certified, whose cost is rounding error. It is the cost of an error of
# FLOOR_ERROR radians on every edge, but never more than that of LARGEST_FLOOR_ERROR on the lightest edge.
FLOOR_ERROR = 1e-9
LARGEST_FLOOR_ERROR = 1e-4

# Weights lie between this and its inverse, and lengths below it, so that no product in the proof overflows.
LARGEST_NUMBER = 1e40
# Added to each rounding charge. It covers every underflow, and its square is still a normal number.
UNDERFLOW = 1e-140

# Newton's method stops when a step promises less than this share of the cost.
CONVERGED = 1e-12
NEWTON_STEPS = 100
CONJUGATE_GRADIENT_STEPS = 150
# A pose graph's Hessian is factored again after a step that took this many iterations.
STALE_AFTER = 8
# Added to a preconditioner's diagonal, as a share of it, to keep the pivots positive despite rounding.
RIDGE = 1e-14

# How far the rank may rise above the dimension.
EXTRA_RANKS = 6
# The least shift that makes the Lagrangian convex is found to within this factor.
SHIFT_RATIO = 4.0
# This share of the diagonal pays for the rounding of most factorisations, and saves the one that measures it.
USUAL_LOWERING = 2e-11
