"""Newest-vertex bisection the slow and obvious way: recursion, and searches by coordinates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Triangle:
    name: tuple  # the root, then 0 or 1 for each bisection
    entry: tuple
    apex: tuple
    leave: tuple

    @property
    def level(self):
        return len(self.name) - 1

    @property
    def corners(self):
        return self.entry, self.apex, self.leave

    def children(self):
        middle = tuple((a + b) / 2 for a, b in zip(self.entry, self.leave, strict=True))
        return (
            Triangle((*self.name, 0), self.entry, middle, self.apex),
            Triangle((*self.name, 1), self.apex, middle, self.leave),
        )


def adapted(roots, wanted):
    """The coarsest conforming leaves as deep as `wanted`, a level for each old leaf's name.

    It starts again from the roots, so it shares no idea of coarsening with the fast code.
    """
    leaves = set(roots)

    def bisect(cell):
        while True:
            across = [t for t in leaves - {cell} if {cell.entry, cell.leave} < set(t.corners)]
            if not across or across[0].apex not in (cell.entry, cell.leave):
                break
            bisect(across[0])
        for each in (cell, *across):
            leaves.remove(each)
            leaves.update(each.children())

    def too_coarse(cell):
        return any(
            level > cell.level and name[: len(cell.name)] == cell.name[: len(name)]
            for name, level in wanted.items()
        )

    while coarse := [cell for cell in leaves if too_coarse(cell)]:
        for cell in coarse:
            if cell in leaves:
                bisect(cell)
    return sorted(leaves, key=lambda cell: cell.name)


def stack_sizes(cells):
    """The greatest depths (left, right) of the stacks, for a continuous curve."""

    def on_left(cell, vertex, other):
        # Whether `vertex` is on the left when the curve leaves `cell` between it and `other`.
        (third,) = set(cell.corners) - {vertex, other}
        ax, ay, bx, by = (p[i] - third[i] for p in (other, vertex) for i in (0, 1))
        return ax * by - ay * bx > 0

    sides = []
    for index, cell in enumerate(cells):
        side = {}
        for step in (1, -1):
            if 0 <= index + step < len(cells):
                a, b = set(cell.corners) & set(cells[index + step].corners)
                side[a] = on_left(cell, a, b) == (step == 1)
                side[b] = not side[a]
        # The curve's own start and end lie beside side 1, opposite the apex.
        if cell.apex not in side:
            side[cell.apex] = on_left(cell, cell.leave, cell.entry) is False
        for end in (cell.entry, cell.leave):
            side.setdefault(end, not side[cell.apex])
        sides.append(side)

    sizes = []
    for left in (True, False):
        visits = [{v for v, is_left in side.items() if is_left == left} for side in sides]
        last = {vertex: index for index, visit in enumerate(visits) for vertex in visit}
        stack, size = set(), 0
        for index, visit in enumerate(visits):
            stack |= visit
            size = max(size, len(stack))
            stack -= {vertex for vertex in visit if last[vertex] == index}
        sizes.append(size)
    return tuple(sizes)
