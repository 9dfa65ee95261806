"""The method's thresholds, with their reasons."""

# Algorithm 1
CENTRED = 1 / 14  # the paper's bound on the Newton decrement of f^FW(k)
ROUGHLY_CENTRED = 0.5  # a bound on that of -log det, well inside the region where a dual point exists
DUAL_RADIUS = 0.9  # below 1, so that the dual slack is positive definite
RELAXATION = 0.8  # long correctors zigzag as gradient steps do, and stopping short halves their number

# When to give up
NEARER = 0.99  # the fall of the decrement that counts as progress
MAX_FAILURES = 3  # descents in a row that find no smaller gap; one alone can be rounding
ROUNDING = 64  # a primal residual of this many eps is the error of measuring it

# Inner iterations
MAX_NEWTON_STEPS, MAX_PRODUCTS = 30, 30  # of a corrector; the next one goes on from where it stopped
FORCING = 0.3  # the relative residual that solves its Newton systems, since a line search follows
MAX_REFINEMENTS = 60  # of a projection, whose factor may have no correct digit near the optimum
MAX_TRIALS, LINE_ACCURACY = 30, 0.1  # of a line search, which then has 99% of the decrease
SHORT_STEP = 0.5  # a Newton step of this local norm stays inside and descends

# The search for a start
MAX_RESTORING, MAX_CENTRING = 6, 40  # Newton steps from one point, before and after it is feasible
MARGIN = 0.9  # how much of the way to the boundary restoring feasibility may take
LEAST_SHARE = 1 / 8  # of the residual, that a step must be able to remove
LONGEST_STEP = 4  # an unbounded set has no centre, and at a huge X rounding would hide that it is feasible
DEPTH = 100  # without an interior X can still be definite, but only by about its residual
