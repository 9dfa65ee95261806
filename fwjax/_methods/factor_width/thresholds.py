"""The method's thresholds, with their reasons."""

# Algorithm 1
CENTRED = 1 / 14  # the paper's bound on the Newton decrement of f^FW(k)
ROUGHLY_CENTRED = 0.5  # a bound on that of -log det, well inside the region where a dual point exists
DUAL_RADIUS = 0.9  # below 1, so that the dual slack is positive definite

# When to give up
NEARER = 0.9  # the fall of the decrement that counts as progress; under rounding it can creep by 1% a step
MAX_FAILURES = 3  # descents in a row that find no smaller gap; one alone can be rounding
ROUNDING = 64  # a primal residual of this many eps is the error of measuring it
DRIFT = 0.75  # the power of eps up to which correctors leave it for the next predictor to remove

# Inner iterations
MAX_NEWTON_STEPS, MAX_PRODUCTS = 30, 50  # of a corrector; the next one goes on from where it stopped
FORCING = 0.1  # the relative residual that solves its Newton systems, since a line search follows
MEASURING = 1e-3  # the same for the decrement of a user's barrier, whose error is about its square
MAX_CURVATURES = 100  # Hessian products that look for a direction in which that barrier is not convex
MAX_REFINEMENTS = 60  # of a projection, whose factor may have no correct digit near the optimum
ACCURACY = 0.4, 0.25  # powers of eps: of a predictor's projections, and of a corrector's
MAX_TRIALS, LINE_ACCURACY = 30, 0.1  # of a line search, which then has 99% of the decrease
SHORT_STEP = 0.5  # a Newton step of this local norm stays inside and descends

# The start. The data has norm 1.
FIRST_GAP, LEAST_GAP = 0.2, 1e-3  # relative, to want and to accept of PrimalDual: it is not to optimise
MAX_SEARCHES = 2  # its runs after the first, each of which costs far less than Algorithm 1
DEPTH = 100  # without an interior a point can still be definite, but only by about its residual
GIVEN_RESIDUAL = 100  # in default tolerances: the first step can remove this much from a user's X

# The auxiliary problem. Too large an M or K costs digits where there is no interior; too small, only steps.
FIRST_X, FIRST_S = 3.0, 10.0  # in multiples of I; S must dwarf C for the start to be central
ACTIVE = 2  # the share of the gap beyond which the penalty or the bound decides the solution
GROWTH = 10  # of an active M or K: centring after it costs about as much as after a long predictor
