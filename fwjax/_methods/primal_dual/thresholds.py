"""Every threshold of `PrimalDual`, with its reason."""

# Starting.
FAR_START = (10.0, 100.0)  # X and S, in multiples of I: they should dominate a solution of data of norm 1
FEASIBLE_START = 0.5  # S where a multiple of I is a feasible X: neither then has to dominate anything
PLAIN_STEPS = 60  # with tau fixed; a run that needs more does better on the embedding
WARM_GAP = 1e-3  # the share of its gap by which even a feasible warm start is pulled into the cone
WARM_DEPTH = 0.4  # and the least that it is, as a power of eps

# The Newton system.
NEGLIGIBLE = 1e-3  # the share of the tolerance below which the dual residual is left alone, saving products
KEPT_GAP = 0.15  # the share of the gap that a residual which is left in place may account for
UNKEPT = 0.55  # until an interior is found, none is left while the gap exceeds this power of eps of its terms
MAX_PASSES = 60  # of conjugate gradients
UNCHECKED_PASSES = 6  # after these, a pass must halve the residual, or it is only rounding
MAX_PASS_LENGTH = 1e8  # a longer step of a pass would follow the null space of dependent constraints

# Step lengths.
TO_BOUNDARY = (0.9, 0.99)  # the share of the way there, after a short step and after a full one
BACKTRACK, MAX_BACKTRACKS = 0.8, 12  # for when the estimate of the way was too long

# Probing for a ray.
FIRST_PROBE = 1e-2  # the `Quality.smallness` at which to probe: most feasible problems never get there
PROBE_GAP = 30  # by how much it must fall for the next probe, so that those that fail cost little

# Centring.
FINAL_GAP = 0.25  # the gap to end at, in tolerances
CENTRING_RANGE = 4  # centring starts once mu is within this factor of the last one
FAILED_CENTRING, CENTRING_DELAY = 0.3, 100  # a shorter step has failed, and mu falls so much before the next
CENTRED = 1e-3  # the deviation from the central path that the derivative's refinement makes up for
NEARLY_CENTRED = 0.25  # the deviation that meets a goal where rounding allows no less
LEAST_SPREAD = 1e-6  # the share of its size that a point may shrink to, in search of clear ranks
LEAST_GOAL = 8  # the least gap to aim at, in roundings

# Stopping.
CLOSE = 100  # the error, in tolerances, from which only the merit's fall counts as progress
GROWN = 1e3  # the size of a point, in scaled units, from which it seems to have no limit
PROGRESS = (
    0.9,
    0.5,
    0.9,
)  # the share of its record that an error, a measure of a ray or the merit must fall to
PATIENCE = (6, 3, 2)  # the steps without progress that end an attempt: far from an optimum, near, and at one
