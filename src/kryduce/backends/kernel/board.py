"""The words on a board, which describe a job to the threads that share it."""

# FLOOR and WEIGHT hold doubles, TASK, COUNT and MEMBERS integers, and the rest addresses. BOUNDS is
# where each part begins. SLICES is their status in a product, and a list of them in a sweep.
(TASK, BOUNDS, MATRIX, SOURCE, TARGET, EXTRA, FLOOR, WEIGHT, SLICES, COUNT, MEMBERS) = range(11)

(MULTIPLY_SLICES, MULTIPLY_HUBS, INNER, SUBTRACT, STORE) = range(5)
