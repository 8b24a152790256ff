"""Every constant that decides how much work a fit does. Those of the model are in `tlmtl.model.priors`."""

# Sizes
PILOT_CENTRES = 128, 200  # while the kernel is learned
PILOT_ROWS, PILOT_ROWS_PER_LABEL = 16_000, 50  # a larger fit learns its kernel and its rank on about this many
PILOT_SERIES = 100  # and on at least so many whole series
PILOT_GROWTH = 6  # the least factor between the numbers of rows of its stages
MIN_SIGNAL_TO_NOISE = 0.2  # an axis of φ with less is dropped
LEADING_AXES, MEAN_AXES = 24, 16  # of φ: those in the exact Gaussian, and those that have means by label
SLOPES, FINEST_SLOPES = 12, 32  # of a dimension, and of the finest keys
OWN_FEATURES, SLOPE_EVIDENCE = 48, 3.0  # the functions ψ that are tried, and the log Bayes factor that admits one
POOL_ELEMENTS = 30_000_000  # many rows have fewer axes and slopes
BYTES_PER_ROW, BYTES_PER_TIME = 600, 8000  # that a fit needs at the least, and what a row of a series adds
BYTES_PER_COMPONENT = 120  # in each row
MAX_ROOT, MAX_SLOTS = 400, 48  # coefficients in the dense root; partners of a label in the middle

# Very large tables
HELD_ROWS, HELD_RECORDS = 60_000, 12_000  # the fit holds at least so many, and knows the others by their sums
MIN_RATIO = 6  # if all rows are at least so many times those
SUMMED_ELEMENTS, SUMMED_AXES = 30_000_000, (256, 1000)  # in all Gram matrices; the bounds of the most axes of φ
MAX_PASSES = 30
STALE_SHARE = 0.3  # of a task's precision, that must have moved between its rows to outdate its Gram matrix
LONGEST_SHIFT = 1.5  # of a task's means in one pass

# The start
NEW_COMPONENTS = 8  # components that are added at a time
START_AXES = 32  # of φ, whose scores they start from
ANNEALING_SWEEPS, START_TEMPERATURE = 8, 0.2  # new components die unless the noise is held low for a while
COMPONENT_START, EFFECT_START = 0.3, 0.01  # the variance of new components together, and their effects' share of it
EFFECT_RESTART = 0.1  # the variance of the effects of records and groups, once the other terms have had their turn

# The kernel
# For each round: the least number of steps, their size, and the blocks that the prior is weighed against.
# The steps learn no more than so many blocks tell. The last round is for data beyond the pilot.
KERNEL_STEPS = (30, 0.4, 4), (30, 0.25, 4), (120, 0.25, 120)
BLOCK_ROWS, MAX_BLOCKS = 450, 12

# Convergence
GRADIENT_STEPS, FIRST_GRADIENT_STEPS = 4, 20
GRADIENT_TOLERANCE, NEGLIGIBLE_GAIN = 1e-2, 1e-4
ROUND_SWEEPS, MAX_SWEEPS = 8, 300  # sweeps between the steps that change the model, and after the last of those
CHECK_SWEEPS = 3  # sweeps over which progress is measured
GAIN_TOLERANCE, GAIN_PER_ROW = 0.1, 1e-4  # of the objective, under which it has settled
MANY_ROWS = 50_000  # beyond these, that gain grows with the square of the rows
MOVE_TOLERANCE = 0.01  # of predictions, in their standard deviations, under which they have
FOLD_IN_SWEEPS = 24
