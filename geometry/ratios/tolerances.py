"""The ratio solvers' tolerances and budgets."""

from moments.support.arrays import EPSILON

# An answer is certified when cost − bound ≤ RELATIVE_GAP · cost + the floor of its norm.
RELATIVE_GAP = 1e-6
# The floors let exact data be certified, whose cost is rounding error and whose bound is 0.
L2_FLOOR = 1e-14  # px²
LINF_FLOOR = 1e-8  # px

# What the proofs charge for a short sum of products, as a share of the sum of their magnitudes.
ROUNDING = 4 * EPSILON

# H = JᵀJ counts as singular, and nothing is proved, when rounding may have changed it by this share.
LARGEST_SLACK = 1e-3

# L2 descent stops when a full step would move the residuals by this share of their length.
L2_STEP = 1e-10
L2_ITERATIONS = 100
# A step must win this share of the decrease that the model promises. Far above Armijo's usual 1e-4,
# because Gauss-Newton overshoots on large residuals and would creep.
SUFFICIENT_DECREASE = 0.2
# Random starts for a problem that the closed form does not settle, and the residuals they may total.
RESTARTS = 24
RESTART_RESIDUALS = 20_000
# A relaxation whose value seems this far below the cost, as a share of it, is not solved any further.
HOPELESS_GAP = 1e-3

# An L∞ proof aims this share of the allowed gap below the cost, and leaves the rest for the solver's error.
PROOF_DEPTH = 0.4
# An interior-point method stops when its own estimate of the gap is this share of the allowed one.
SOLVED_GAP = 0.02
# kkt tries its proof from this share on, and goes on if that fails.
PROVABLE_GAP = 0.3
# At this share, rounding rules its steps, and it stops with or without a proof.
SPENT_GAP = 2e-7
KKT_ITERATIONS = 60
# Below this relative gap the normal equations lose digits that the proof needs, and solutions are refined.
REFINED_GAP = 1e-5
# An interior-point step goes this share of the way to the boundary of the cones.
TO_BOUNDARY = 0.99
# No step leaves a depth below this share of what it was.
LEAST_DEPTH_KEPT = 0.05
# kkt solves a longer problem on a working set, which starts with this many observations and grows by half of
# it.
WORKING_SET = 400
# Cone programs that one call of socp or bisection may solve.
CONE_PROGRAMS = 80
# A network is proved on a part: the edges whose multipliers are these shares of the largest, or more.
SUPPORT_CUTS = (1e-3, 1e-5, 1e-7, 1e-9)
# The most edges of a part: while the method still runs, and at its end.
LARGEST_EARLY_PART = 2000
LARGEST_PART = 40_000
# How often a part may shed the edges that can run away, and how often its forces are rebalanced.
FACE_REDUCTIONS = 4
BALANCINGS = 3
NETWORK_ITERATIONS = 200
# A network that is left open goes on to bisection, up to this many edges.
LARGEST_FALLBACK = 10_000
# A proof this far below the cost is sought when none closes the gap.
CONSOLATION_GAP = 1e-3
# The cost of a network settles long before the method's own gap. Proofs are tried from this relative gap on.
FIRST_PROOF_GAP = 1e-4
