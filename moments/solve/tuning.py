"""The constants that steer a solve. None can make a claim false: they decide only what is tried, and when.

Levels and slacks are in working units, where the objective's largest coefficient is about 1.
"""

# Local search
FIRST_STARTS = 4  # enough to place the frame; the moments usually give the minimizer
LATER_STARTS = 24  # once, when a relaxation has left the gap open or the list of minimizers in doubt
FAR_RADIUS = 100.0  # of a few more starts, where no bound is known: they find runaways and deep wells
MOST_FRAME_MOVES = 4  # each move polishes the points again, which may suggest another
SNUG_SHARE = 0.1  # of a variable's scale: a level set this wide leaves nothing to gain by centring on it
NEAR_THE_ORIGIN = 2.0  # a best point within this is of order 1 already
TERMS_NOT_WORTH_SHIFTING = 2000  # a shift fills a polynomial in
MOST_VARIABLES_FOR_LEVEL_SETS = 60  # propagating a large objective in fractions costs more than it saves

# From a solver's level to a proved bound
SEEMS_TIGHT = 1e-5  # a level this near the best value is worth sharpening up to it
CLEARLY_OPEN = 2e-3  # an unconverged SCS understates a level by less than this
MOST_SLACK = 1e-8  # given up for a margin of definiteness, which must exceed the solver's residual
SLACK_SHARE, LAST_SLACK_SHARE = 0.1, 0.8  # of the allowed gap: the first try, and one near the rounding limit
TOLERATED_LOSS = 0.02  # of an open gap, between the level and the proved bound
RESOLUTION = 1e-12  # floats resolve no smaller gap than this

# Which relaxation comes next
EXTRA_ORDERS = 5  # above the lowest, unless max_order says otherwise
TRIVIAL_COST = 35.0**3  # a dense block this small solves in the time that anything sparser takes to set up
WORTHWHILE_SAVING = 3.0  # of cliques over one block, which is the stronger relaxation
SMALLEST_BLOCK_FOR_TERMS = 60
TERM_STEPS = 4  # term sparsity has nearly always reached its limit by then
TERM_SHARE = 0.4  # of the Gram entries: a term-sparse relaxation that keeps more is only weaker
MOST_VARIABLES_FOR_DENOMINATORS = 12  # the weight 1 + ‖u‖² joins all cliques

# Effort, in predicted seconds, so that the same problem always takes the same path
EFFORT = 120.0  # in all, when the user set no limit
EFFORT_BEYOND_NUMERICAL = 2.0  # of one solve, once a bound on a box has met the value
EFFORT_FOR_MORE_MINIMIZERS = 0.15  # of one solve, once the gap is closed
INTERVAL_FOR_A_TERM = 5e-5  # of a bound in exact interval arithmetic
OPTIMISM = 4.0  # predictions are good to about this factor, so a solve is tried if it may fit the time left
ORDERS_FOR_MORE_MINIMIZERS, BLOCK_FOR_MORE_MINIMIZERS = 2, 70
LIKELY_A_CONTINUUM = 32  # minimizers, with the rank test still failing

# Between the hierarchy and the tree, also in predicted seconds
MOST_VARIABLES_FOR_ORDER_2 = 30  # of a quadratic problem; with more, the hierarchy gets little work
MOST_VARIABLES_IF_BOXED = 10  # with more, most of them in linear inequalities, the tree leads
MOST_VARIABLES_IF_NAMED = 3  # likewise, for an objective that is only a variable
SOLVE, SOLVES = 0.1, 3.0  # a relaxation with its checks: a fixed cost, and so many times its first solve
HIERARCHY_ALONE = 1.2  # where the hierarchy leads, the tree waits this long...
TRAILING_TREE_SHARE = 0.3  # ...and then gets this share
TREE_SHARE, LARGE_TREE_SHARE = 5.0, 40.0  # times the hierarchy's work, where the tree leads
SET_UP, SET_UP_FOR_A_TERM = 0.3, 3e-4  # of the hierarchy before it solves, or of the tree's first node
TREE_SLICE = 0.1
LARGEST_BLOCK_IN_A_TREE = 70  # of order 2 at a node
TREE_RESOLUTION = 1e-9  # linear programs resolve no smaller relative gap
EFFORT_WITHOUT_BOUND = {False: 0.3, True: 5.0}  # by whether the tree leads
FIRST_REVIEW, STALLED = 5.0, 0.8  # with no time limit, each doubling of the work must shrink the gap by this

QUIET_SECONDS = 1.0  # before a terminal shows progress
