"""The numbers in the rules of Newton's method. All are relative, and for float64."""

# Sizes. A quantity's size is that of its own terms, plus this share of a typical one.
WORKING_FLOOR, STRICT_FLOOR = 1e-2, 1e-5
LOSS_FLOOR = 1e-6  # of the loss's terms, which stands in for its size near 0
LEAST_ENERGY = 1e-10  # of the loss's terms at the start, or of 1 if that is less
LEAST_EFFECT = 1e-6  # of the usual slope times unit, below which a variable is near 0 by chance
MEMORY = 1e-3  # of the last typical slope, below which the next cannot fall
ROUNDING = 1e-13  # in a long sum
LEAST_GAP = 1e-15  # of the Lagrangian's terms, which no `tol` can ask for
MOST_EXCUSED, SWAMPED = 1e-6, 1e-3  # that rounding over the loss's terms: to count, and to restart

# The start.
BALANCINGS = 6
PULL = 0.01  # of the step that the loss alone would take, below which x is not taken to be
INSET = 0.01  # of a variable's size or range, by which it starts off its bounds
# Slacks and barrier parameter, over a quadratic problem's: for a curved one, from its own solution,
# and from that of a similar problem.
CURVED_CLOSENESS, POLISHING_CLOSENESS, WARM_CLOSENESS = 0.1, 1e-4, 1e-2
MOST_WARM_STEPS = 30  # after which a warm start has been no help
SHIFT, LEAST_SHIFT = 1.5, 0.1  # Mehrotra's: of the worst entry, and of a typical one
LEAST_CENTRAL, MOST_CENTRAL = 0.01, 10.0  # a pair's product then, over the usual one
FAR_STEP, MOST_RESCALINGS = 100.0, 3  # radii: a first step that shows the units to be too small

# Regularisation. With more, refinement is slow; with less, the matrix loses the loss's curvature.
PROXIMAL = 1e-9
SOFTNESS, SOFTNESS_IN_EPS = (1e-9, 1e-7), 10.0  # its range; and its most, in the caller's eps
ROUNDED_PROXIMAL = 10.0  # in restoration, times a slope that counts as none
BOUND_SOFTNESS = 1e-15
RESTORED_RANGE = 1e3  # violations: the most that a row's size counts for in restoration

# The step.
REFINED_BELOW = 1e-4  # the error from which the corrector gets a round of refinement
SHORT_PREDICTOR = 0.1  # the share below which its second-order term is scaled down
FARTHEST_REACH = 1e3
TO_BOUNDARY = 0.99, 0.9999  # the share of the way, far from a solution and near one
FASTEST_FALL = 1e-3  # of the barrier parameter, in one step

# Safeguards for a curved problem.
MU_FLOOR, MU_LOCAL = 0.1, 10.0  # of the residuals' effect; less, below the inverse of the second
FIRST_DAMPING, DAMPING_FALL, LEAST_RAISED_DAMPING = 1.0, 0.1, 1e-3
MOST_DAMPING = 10.0  # times the error, so that the last steps are Newton's own
LONGEST_STEP = 4.0  # radii
SUFFICIENT = 1e-4  # of the decrease that the slope promises
PRICE, LEAST_PRICE = 1.5, 1e-3  # of a residual: times its multiplier, and that one's size
LOCAL = 1e-3  # the error below which halving it is enough

# The active set.
FIRST_ATTEMPT, ATTEMPT_FALL = 1e-5, 1e-2  # the error at which it is sought, and for each new try
MOST_ACTIVE_STEPS, LOST = 5, 1e-3  # an attempt ends after so many, or at this error
WARM_LOST = 0.5  # the same, after one step on the active set of a similar problem
ATTEMPTS = 2, 4  # before a point inside the barriers will do: if progress has ended, and if not
TIE = 1e-8

# The verdict.
EXACT, EXACT_PRIMAL = 1e-10, 1e-12
NEGATIVE_CURVATURE = 1e-5  # the shift that shows it
FARKAS = 10.0  # sizes of x, within which the multipliers must rule out a feasible point
ROUNDED_SLOPE = 2.0  # in the caller's eps
PROOF = 4.0  # roundings of its rows, that the least violation must exceed
DIVERGENCE, FAR = 1e-20, 1e3  # the start's size over x's; and x's over the start's
CHECK_DISTANCE, CHECK_MISS = 1e-5, 1e-3

# Giving up.
PATIENCE = 15  # steps without a gain
GAIN, OBJECTIVE_GAIN, NEARLY_FEASIBLE = 0.15, 1e-6, 1e-3
CUTS_BEFORE_RESTORING, MOST_CUTS = 12, 30
MOST_RESTARTS = 6

# The derivative.
DERIVATIVE_ROUNDS, DERIVATIVE_PROXIMAL = 5, 1e-12
DERIVATIVE_MISS = 1e-5  # the most that its last round may change
SUSPECT_STEP = 1e4  # sizes: a response from which flat directions are looked for
FLAT, FLAT_CURVATURE = 1e-20, 1e-13  # the conditions' stiffness along one, and the Hessian's
MOST_DENSIFIED = 4e6  # entries of sparse matrices, up to which they are made dense to find those
