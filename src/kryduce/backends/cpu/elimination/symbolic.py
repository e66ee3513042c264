"""The pattern of the factors: the elimination tree, its column counts and its fronts.

The graph is symmetric. `order` lists its nodes as they are eliminated, and `position` is the
inverse. See Liu, doi:10.1137/0611010.
"""

import numpy as np

from kryduce.backends.cpu.kernel.compile import compiled

ROOT = -1


@compiled("void(i4[::1], i4[::1], i4[::1], i4[::1], i4[::1])")
def elimination_tree(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    parent: np.ndarray,
) -> None:
    """Write each position's parent: the first later one that its elimination changes."""
    ancestor = np.empty_like(parent)
    for step in range(order.size):
        parent[step] = ancestor[step] = ROOT
        for entry in range(indptr[order[step]], indptr[order[step] + 1]):
            node = position[indices[entry]]
            while node != ROOT and node < step:
                above, ancestor[node] = ancestor[node], step
                if above == ROOT:
                    parent[node] = step
                node = above


@compiled("b1(i4[::1], i4[::1], i4[::1], i4[::1], i4[::1], i4[::1], f8)")
def column_counts(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    parent: np.ndarray,
    counts: np.ndarray,
    max_entries: float,
) -> bool:
    """Add up the entries below each pivot. Give up, and return False, beyond `max_entries`."""
    visited, total = np.empty_like(parent), 0
    for step in range(order.size):
        visited[step] = step
        for entry in range(indptr[order[step]], indptr[order[step] + 1]):
            node = position[indices[entry]]
            while node < step and visited[node] != step:
                visited[node] = step
                counts[node] += 1
                total += 1
                node = parent[node]
        if total > max_entries:
            return False
    return True


@compiled("void(i4[::1], i8[::1], i4[::1])")
def postorder(parent: np.ndarray, root_offsets: np.ndarray, renumbered: np.ndarray) -> None:
    """Number each subtree consecutively. A tree's numbers begin at its root's offset."""
    sizes, free = np.ones_like(parent), np.empty_like(parent)
    for node in range(parent.size):
        if parent[node] != ROOT:
            sizes[parent[node]] += sizes[node]
    for node in range(parent.size - 1, -1, -1):
        if parent[node] == ROOT:
            renumbered[node] = root_offsets[node] + sizes[node] - 1
        else:
            renumbered[node] = free[parent[node]]
            free[parent[node]] -= sizes[node]
        free[node] = renumbered[node] - 1


@compiled("void(i4[::1], i4[::1], b1[::1])")
def group_pivots(parent: np.ndarray, counts: np.ndarray, begins: np.ndarray) -> None:
    """Mark where fronts begin. A pivot joins its child's front if that stores few zeros."""
    pivots, stored, zeros = 0, 0, 0
    for node in range(parent.size):
        joins = node > 0 and parent[node - 1] == node
        if joins:
            padding = pivots * (counts[node] + 1 - counts[node - 1])
            joins = padding == 0 or zeros + padding <= 4 + stored // 12
        if joins:
            pivots, stored, zeros = pivots + 1, stored + counts[node], zeros + padding
        else:
            pivots, stored, zeros = 1, counts[node], 0
        begins[node] = not joins


@compiled("i8(i4[::1], i4[::1], i4[::1], i4[::1], i8[::1], i8[::1], i8[::1], u4[::1])")
def list_members(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    firsts: np.ndarray,
    children: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
) -> int:
    """List each front's pivots and then its border. Return the most numbers that wait at once."""
    listed, waiting = np.zeros(order.size, np.int64), np.empty(children.size, np.int64)
    depth = held = peak = 0
    for front in range(children.size):
        end, last = starts[front], firsts[front + 1] - 1
        for pivot in range(firsts[front], last + 1):
            members[end] = pivot
            end += 1
        border = end
        for pivot in range(firsts[front], last + 1):
            for entry in range(indptr[order[pivot]], indptr[order[pivot] + 1]):
                node = position[indices[entry]]
                if node > last and listed[node] != front + 1:
                    listed[node], members[end] = front + 1, node
                    end += 1
        for child in waiting[depth - children[front] : depth]:
            first = starts[child] + firsts[child + 1] - firsts[child]
            held -= (starts[child + 1] - first) ** 2
            for node in members[first : starts[child + 1]]:
                if node > last and listed[node] != front + 1:
                    listed[node], members[end] = front + 1, node
                    end += 1
        depth -= children[front]
        if end > border:
            waiting[depth] = front
            depth, held = depth + 1, held + (end - border) ** 2
            peak = max(peak, held)
    return peak
