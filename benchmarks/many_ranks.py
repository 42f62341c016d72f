"""Cuts a real adapted grid into up to 16,384 parts, and predicts the parallel efficiency.

    scripts/in-env python benchmarks/many_ranks.py

It needs 14 GB. The grids are those of a ring of waves at degree 1, one for each adaptation. Cuts
and the rule for balancing are the product's own, and costs come from rank_costs.py. The network is
not measured: its figures below are assumed.
"""

import json
from pathlib import Path

import numpy as np
from measuring import output_of, python_on

LATENCY, BANDWIDTH = 2e-6, 10e9  # s and bytes/s, as on InfiniBand
BYTES_PER_EDGE, BYTES_PER_CELL, BYTES_PER_RANK = 80, 120, 24  # of a ghost, a move and a gather
PARTS = [4**k for k in range(2, 8)]
ADAPTATIONS = 8


def adapted_forests():
    import samoa_fd as sfd
    from samoa_fd.plugins.shallow_water import ShallowWater
    from samoa_fd.toolkit import forest_of

    radius = "hypot(x - 60, y + 110)"
    water = ShallowWater(
        sfd.SierpinskiGrid.rectangle(1, 1, 1000, 1000, origin=(-500, -500)),
        bed=-10,
        surface=f"exp(-(({radius} - 250)/60)**2) * cos({radius}/8)",
        min_level=14,
        max_level=25,
    )
    for _ in range(ADAPTATIONS + 1):
        for _ in range(water.adapt_every):
            water.step()
        yield forest_of(water.grid)


def even_cuts(forest, parts):
    from samoa_fd.forest._partition import place_cut

    before, share = np.arange(forest.num_cells + 1.0), forest.num_cells / parts
    cuts = [place_cut(before, forest.path, share * k, share) for k in range(1, parts)]
    return np.array([0, *cuts, forest.num_cells])


def carried_over(starts, forest):
    """The offsets of stretches that begin at the keys `starts`."""
    first_root = forest.root.searchsorted(1)
    offsets = np.where(
        starts[0] == 0,
        forest.path[:first_root].searchsorted(starts[1]),
        first_root + forest.path[first_root:].searchsorted(starts[1]),
    )
    return np.append(offsets, forest.num_cells)


def borders(forest, offsets):
    """For each part, its ghosts and the parts with which it shares a vertex."""
    parts = len(offsets) - 1
    owner = np.repeat(np.arange(parts, dtype=np.int32), np.diff(offsets))
    sides = forest.edge_sides[forest.edge_sides[:, 1] >= 0]
    pairs = owner[sides // 3]
    shared = pairs[:, 0] != pairs[:, 1]
    on_border = np.zeros(len(forest.points), dtype=bool)
    cell, side = np.divmod(sides[shared, :1], 3)
    on_border[forest.cell_vertices[cell, (side + [1, 2]) % 3]] = True
    cell, corner = np.nonzero(on_border[forest.cell_vertices])
    keys = np.unique(forest.cell_vertices[cell, corner] * np.int64(parts) + owner[cell])
    vertex, part = np.divmod(keys, parts)
    # At most 8 cells meet at a vertex.
    links = [(part[:-k] * parts + part[k:])[vertex[:-k] == vertex[k:]] for k in range(1, 8)]
    neighbours = np.concatenate(np.divmod(np.unique(np.concatenate(links)), parts))
    return (np.bincount(each, minlength=parts) for each in (pairs[shared].ravel(), neighbours))


def cycle_seconds(costs, cells, ghosts, neighbours, moved):
    """Of the slowest rank. The fitted constant covers one neighbour, and two ranks' reductions."""
    parts = len(cells)
    exchange = (neighbours - 1) * costs["message"] + LATENCY + ghosts * BYTES_PER_EDGE / BANDWIDTH
    own = costs["per_cell"] * cells + costs["per_boundary_edge"] * ghosts + costs["constant"]
    shared = (costs["reductions"] + costs["gathers"]) * LATENCY * np.log2(parts)
    shared += costs["gathers"] * parts * BYTES_PER_RANK / BANDWIDTH
    recut = cells.max() * (costs["recut_per_cell"] + BYTES_PER_CELL / BANDWIDTH) if moved else 0
    return (own + costs["exchanges"] * exchange).max() + shared + recut


def main():
    script = Path(__file__).with_name("rank_costs.py")
    costs = json.loads(output_of(*python_on(2), script).splitlines()[-1])
    print("Measured costs of a cycle (s):", *(f"{k} {v:.3g}" for k, v in costs.items()), sep="\n  ")
    from samoa_fd import Balancing
    from samoa_fd.forest._partition import cells_moved, imbalance

    starts, rows = {}, {parts: [] for parts in PARTS}
    for forest in adapted_forests():
        print(f"{forest.num_cells:,} cells, levels {forest.level.min()} to {forest.level.max()}")
        for parts in PARTS:
            if parts not in starts:
                offsets = even_cuts(forest, parts)
            else:
                offsets = old = carried_over(starts[parts], forest)
                if imbalance(np.diff(old)) > Balancing.threshold:
                    offsets = even_cuts(forest, parts)
                cells, moved = np.diff(offsets), cells_moved(old, offsets)
                ghosts, neighbours = borders(forest, offsets)
                seconds = cycle_seconds(costs, cells, ghosts, neighbours, moved)
                alone = costs["per_cell"] * forest.num_cells
                counts = [cells.mean(), ghosts.mean(), ghosts.max(), neighbours.mean()]
                counts += [neighbours.max(), 100 * moved / forest.num_cells]
                rows[parts].append([*counts, alone / parts, seconds])
            starts[parts] = forest.root[offsets[:-1]], forest.path[offsets[:-1]]
    print("Ranks | Cells each | Ghosts, mean and most | Neighbours | Moved % | Efficiency %")
    for parts, found in rows.items():
        *counts, ideal, seconds = np.mean(found, axis=0)
        text = "{:,.0f} | {:,.0f}, {:,.0f} | {:.1f}, {:.0f} | {:.2g}".format(*counts)
        print(f"{parts:,} | {text} | {100 * ideal / seconds:.0f}")


if __name__ == "__main__":
    main()
