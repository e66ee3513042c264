"""The words of a work queue, through which a thread shares a job with its helpers."""

MOST_THREADS, MOST_PARTS_EACH = 16, 8

# FLOOR and WEIGHT hold doubles, TASK, COUNT and MEMBERS integers, and the rest addresses. BOUNDS is
# where each part begins. SLICES is their status in a product, and a list of them in a sweep.
(TASK, BOUNDS, MATRIX, SOURCE, TARGET, EXTRA, FLOOR, WEIGHT, SLICES, COUNT, MEMBERS) = range(11)
# FLUSHED masks the statuses of the slices whose small entries a product drops.
WIDTHS, FLUSHED = 11, 12
(MULTIPLY_SLICES, MULTIPLY_LONG_ROWS, INNER, SUBTRACT, STORE) = range(5)

# Words that different threads write lie this far apart, so that they share no cache line.
SPACING = 16
UNFINISHED, QUEUES = SPACING, 2 * SPACING

# Room for two tables of bounds.
MAIN_BOUNDS = QUEUES + SPACING * MOST_THREADS
LONG_ROW_BOUNDS = MAIN_BOUNDS + MOST_THREADS * MOST_PARTS_EACH + 1

# The mass that each part of a product has dropped, as doubles.
DROPPED = LONG_ROW_BOUNDS + MOST_THREADS * MOST_PARTS_EACH + 1
QUEUE_WORDS = DROPPED + SPACING * MOST_THREADS * MOST_PARTS_EACH
