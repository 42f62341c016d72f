"""A lake with islands and cliffs, and random adaptation of the water in it."""

import numpy as np
from helpers import marks_on

from samoa_fd.plugins.shallow_water.kernels import BED_MAX
from samoa_fd.toolkit import forest_of

ISLANDS = (
    "where(hypot(x - 0.3, y - 0.65) < 0.13, 40, where(x + 0.3*y > 1.05, 7,"
    " -3 + 2*x + 4*exp(-60*((x - 0.55)**2 + (y - 0.25)**2)) + 1.5*sin(17*x)*cos(23*y)))"
)


def _leaves(water):
    """Each cell's key, and whether the shoreline crosses it."""
    forest, work = forest_of(water.grid), water._work
    keys = zip(forest.root.tolist(), forest.path.tolist(), forest.level.tolist(), strict=True)
    depth, bed = work.state[0, : work.cells], work.cell_bed[:, : work.cells]
    return dict(zip(keys, (depth > 0) & (depth + bed[0] < bed[BED_MAX]), strict=True))


def step_with_random_marks(water, rng, steps):
    """Steps with random marks before each step, and counts what they changed."""
    record = {"least share changed": 1.0, "shore cells split": 0, "shore cells merged": 0}
    middle = 2 ** (water.max_level - 2) * len(forest_of(water.grid).roots.cell_vertices)
    for _ in range(steps):
        before, cells = _leaves(water), water.grid.num_cells
        refine = 0.25 if cells < middle else 0.08
        marks = rng.choice([1, 0, -1], cells, p=[refine, 0.05, 0.95 - refine])
        water.adapt(marks_on(water.grid, marks))
        water.step()
        after = _leaves(water)
        gone, new = before.keys() - after.keys(), after.keys() - before.keys()
        merged = {
            (root, path, level) for root, path, level in new if (root, path, level + 1) in gone
        }
        split = {
            (r, p, level) for r, p, level in gone if {(r, p, level + 1), (r, p, level + 2)} & new
        }
        record["least share changed"] = min(record["least share changed"], len(gone) / cells)
        record["shore cells split"] += int(np.sum([before[key] for key in split]))
        record["shore cells merged"] += int(np.sum([after[key] for key in merged]))
    return record
