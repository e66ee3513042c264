"""A fill-reducing order, by approximate minimum degree.

The method is that of Amestoy, Davis and Duff (doi:10.1137/S0895479894278952). An eliminated node
becomes an element: the clique of its remaining neighbours, which are called variables.
"""

import numpy as np

from kryduce.backends.cpu.kernel.compile import compiled

# The columns of the table of nodes. A variable's list is in `links`, with its elements first; an
# element's list is in `pool`. WEIGHT counts the nodes that a variable stands for, and is 0 for all
# else. An element's DEGREE is the weight of its variables, and its LENGTH is 0 once it is absorbed.
START, LENGTH, ELEMENTS, WEIGHT, DEGREE, MARK, OUTSIDE = range(7)
NEXT, PREVIOUS, BUCKET, FOLLOWER, LAST = range(7, 12)
_COLUMNS = 12
NONE = -1


@compiled()
def _enlist(nodes: np.ndarray, heads: np.ndarray, node: int) -> None:
    """Put a variable on the list of those of its degree."""
    first = heads[nodes[node, DEGREE]]
    nodes[node, NEXT], nodes[node, PREVIOUS] = first, NONE
    if first != NONE:
        nodes[first, PREVIOUS] = node
    heads[nodes[node, DEGREE]] = node


@compiled()
def _delist(nodes: np.ndarray, heads: np.ndarray, node: int) -> None:
    before, after = nodes[node, PREVIOUS], nodes[node, NEXT]
    if after != NONE:
        nodes[after, PREVIOUS] = before
    if before != NONE:
        nodes[before, NEXT] = after
    else:
        heads[nodes[node, DEGREE]] = after


@compiled()
def _follow(nodes: np.ndarray, leader: int, node: int) -> None:
    """Let a variable be eliminated right after another."""
    nodes[nodes[leader, LAST], FOLLOWER] = node
    nodes[leader, LAST] = nodes[node, LAST]
    nodes[node, WEIGHT] = 0


@compiled()
def _form_element(
    nodes: np.ndarray, heads: np.ndarray, links: np.ndarray, pool: np.ndarray, top: int, pivot: int
) -> int:
    """List the pivot's neighbours in the pool from `top` on, and return where they end."""
    start, elements, end = nodes[pivot, START], nodes[pivot, ELEMENTS], top
    for place in range(start, start + nodes[pivot, LENGTH]):
        first, count, is_element = place, 1, place < start + elements
        if is_element:
            first, count = nodes[links[place], START], nodes[links[place], LENGTH]
            nodes[links[place], LENGTH] = 0
        for entry in range(first, first + count):
            node = pool[entry] if is_element else links[entry]
            if nodes[node, WEIGHT] and nodes[node, MARK] != pivot:
                nodes[node, MARK] = pivot
                _delist(nodes, heads, node)
                pool[end] = node
                end += 1
    return end


@compiled()
def _weigh_outside(nodes: np.ndarray, links: np.ndarray, clique: np.ndarray, pivot: int) -> None:
    """Find how much of each element that meets the new clique lies outside it."""
    for node in clique:
        start, weight = nodes[node, START], nodes[node, WEIGHT]
        for place in range(start, start + nodes[node, ELEMENTS]):
            element = links[place]
            if nodes[element, MARK] != pivot:
                nodes[element, MARK], nodes[element, OUTSIDE] = pivot, nodes[element, DEGREE]
            nodes[element, OUTSIDE] -= weight


@compiled()
def _prune(nodes: np.ndarray, links: np.ndarray, node: int, pivot: int) -> int:
    """Replace what the new element covers in a variable's list. Return its degree outside."""
    start = end = np.int64(nodes[node, START])
    middle, degree, checksum = start + nodes[node, ELEMENTS], 0, 0
    for place in range(start, middle):
        element = links[place]
        if nodes[element, LENGTH] and nodes[element, OUTSIDE]:
            degree += nodes[element, OUTSIDE]
            checksum += element
            links[end] = element
            end += 1
        else:
            nodes[element, LENGTH] = 0
    first_variable = end
    for place in range(middle, start + nodes[node, LENGTH]):
        other = links[place]
        if nodes[other, WEIGHT] and nodes[other, MARK] != pivot:
            degree += nodes[other, WEIGHT]
            checksum += other
            links[end] = other
            end += 1
    # The pivot, or an element that it absorbed, has left the list, so there is room.
    links[end] = links[first_variable]
    links[first_variable] = pivot
    nodes[node, ELEMENTS], nodes[node, LENGTH] = first_variable - start + 1, end - start + 1
    nodes[node, BUCKET] = checksum & 0x3FFFFFFF
    return degree


@compiled()
def _are_twins(nodes: np.ndarray, links: np.ndarray, seen: np.ndarray, one: int, two: int) -> bool:
    length = nodes[one, LENGTH]
    if nodes[two, LENGTH] != length or nodes[two, BUCKET] != nodes[one, BUCKET]:
        return False
    first, second, shared = nodes[one, START], nodes[two, START], 0
    for offset in range(length):
        seen[links[first + offset]] = True
    for offset in range(length):
        shared += seen[links[second + offset]]
    for offset in range(length):
        seen[links[first + offset]] = False
    return shared == length


@compiled()
def _merge_twins(
    nodes: np.ndarray, links: np.ndarray, clique: np.ndarray, buckets: np.ndarray, seen: np.ndarray
) -> None:
    """Merge variables that have the same neighbours, which a hash table brings together."""
    mask = 1
    while mask < clique.size:
        mask = 2 * mask + 1
    for bucket in range(mask + 1):
        buckets[bucket] = NONE
    for node in clique:
        if not nodes[node, WEIGHT]:
            continue
        bucket = nodes[node, BUCKET] & mask
        other = buckets[bucket]
        while other != NONE and not _are_twins(nodes, links, seen, other, node):
            other = nodes[other, NEXT]
        if other == NONE:
            nodes[node, NEXT], buckets[bucket] = buckets[bucket], node
        else:
            nodes[other, WEIGHT] += nodes[node, WEIGHT]
            _follow(nodes, other, node)


@compiled()
def _close_element(
    nodes: np.ndarray, heads: np.ndarray, clique: np.ndarray, pivot: int, remaining: int
) -> int:
    """Keep the clique's surviving variables, list them by new degree, and return the least."""
    total, kept, least = 0, 0, remaining
    for node in clique:
        total += nodes[node, WEIGHT]
    for node in clique:
        if nodes[node, WEIGHT]:
            degree = min(nodes[node, DEGREE] + total, remaining) - nodes[node, WEIGHT]
            nodes[node, DEGREE], least = degree, min(least, degree)
            _enlist(nodes, heads, node)
            clique[kept] = node
            kept += 1
    nodes[pivot, LENGTH], nodes[pivot, DEGREE] = kept, total
    return least


@compiled()
def _compact(nodes: np.ndarray, pool: np.ndarray, eliminated: np.ndarray) -> int:
    """Move the lists of the living elements to the front of the pool."""
    top = 0
    for node in eliminated:
        start = nodes[node, START]
        nodes[node, START] = top
        for offset in range(nodes[node, LENGTH]):
            pool[top] = pool[start + offset]
            top += 1
    return top


@compiled()
def _table(indptr: np.ndarray, heads: np.ndarray, hub_degree: int) -> np.ndarray:
    nodes = np.zeros((indptr.size - 1, _COLUMNS), np.int32)
    for node in range(indptr.size - 1):
        degree = indptr[node + 1] - indptr[node]
        nodes[node, START], nodes[node, LENGTH], nodes[node, DEGREE] = indptr[node], degree, degree
        nodes[node, MARK], nodes[node, FOLLOWER], nodes[node, LAST] = NONE, NONE, node
        if degree <= hub_degree:
            nodes[node, WEIGHT] = 1
            _enlist(nodes, heads, node)
    return nodes


@compiled("i8(i4[::1], i4[::1], i4[::1], i8, f8)")
def order_nodes(
    indptr: np.ndarray, links: np.ndarray, order: np.ndarray, hub_degree: int, max_updates: float
) -> int:
    """Write the order of a symmetric graph's nodes, hubs left out, and return their number.

    `links` is overwritten. Returns -1 as soon as the elimination is known to need more than
    `max_updates` multiplications.
    """
    size = order.size
    heads, buckets = np.full(size + 1, NONE, np.int32), np.empty(2 * size + 2, np.int32)
    pool, seen = np.empty(2 * links.size + size, np.int32), np.zeros(size, np.bool_)
    nodes = _table(indptr, heads, hub_degree)
    count = done = top = least = 0
    for node in range(size):
        count += nodes[node, WEIGHT]
    updates = 0.0
    while done < count:
        while heads[least] == NONE:
            least += 1
        pivot = heads[least]
        _delist(nodes, heads, pivot)
        nodes[pivot, WEIGHT] = 0
        if top + size > pool.size:
            top = _compact(nodes, pool, order[:done])
        clique = pool[top : _form_element(nodes, heads, links, pool, top, pivot)]
        _weigh_outside(nodes, links, clique, pivot)
        for member in clique:
            outside = _prune(nodes, links, member, pivot)
            nodes[member, DEGREE] = min(nodes[member, DEGREE], outside)
            if not outside:
                _follow(nodes, pivot, member)
        _merge_twins(nodes, links, clique, buckets, seen)
        before, node = done, pivot
        while node != NONE:
            order[done], nodes[node, LENGTH] = node, 0
            done, node = done + 1, nodes[node, FOLLOWER]
        least = min(least, _close_element(nodes, heads, clique, pivot, count - done))
        nodes[pivot, START] = top
        top += nodes[pivot, LENGTH]
        border = float(nodes[pivot, DEGREE])
        updates += (done - before) * border**2
        if updates + border**3 / 3 > max_updates:  # the clique has yet to be eliminated
            return -1
    return count
