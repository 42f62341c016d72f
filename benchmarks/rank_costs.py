"""Measures on two ranks what a cycle of one adaptation and its steps costs, and prints it as JSON.

scripts/in-env mpiexec -n 2 python benchmarks/rank_costs.py
"""

import json
from collections import Counter
from time import perf_counter
from unittest import mock

import numpy as np

import samoa_fd as sfd
from samoa_fd.parallel._shared import Shared
from samoa_fd.parallel._team import Team
from samoa_fd.plugins.shallow_water import ShallowWater
from samoa_fd.toolkit import Exchange, forest_of


def front(level, along_border):
    """A straight wave, which refines the border between the ranks or crosses it."""
    distance = "(x - y)" if along_border else "(x + y - 1)"
    return ShallowWater(
        sfd.SierpinskiGrid.rectangle(1, 1, 1.0, 1.0),
        bed=-1,
        surface=f"0.1*exp(-({distance}*30)**2)",
        min_level=level - 8,
        max_level=level,
        tolerance=0.1,
    )


def cycle(water):
    for _ in range(water.adapt_every):
        water.step()


def seconds_of(team, action, repeats):
    """The median, on the slower rank."""
    laps = []
    for _ in range(repeats):
        start = perf_counter()
        action()
        laps.append(perf_counter() - start)
    return team.max(np.median(laps))


def calls_in_a_cycle(water):
    counts = Counter()

    def counting(owner, name, kind):
        method = getattr(owner, name)
        return mock.patch.object(owner, name, lambda *a: counts.update([kind]) or method(*a))

    with (
        counting(Shared, "swap", "exchanges"),
        counting(Exchange, "run", "exchanges"),
        counting(Team, "_reduced", "reductions"),
        counting(Team, "gather", "gathers"),
    ):
        cycle(water)
    return counts


def main():
    rows = []
    for level in range(12, 23, 2):
        for along_border in (False, True):
            water = front(level, along_border)
            cycle(water)
            team = forest_of(water.grid).team
            seconds = seconds_of(team, lambda water=water: cycle(water), 7)
            forest = forest_of(water.grid)
            edges = len(forest.boundary_edges) + len(forest.shared_edges.numbers)
            rows.append([*team.max([forest.num_cells, edges]), seconds])
    cells, edges, seconds = np.array(rows).T
    load = sfd.LoadEstimator.fit(cells, edges, seconds)
    calls = calls_in_a_cycle(water)

    def recut():
        water.balancing = sfd.Balancing(threshold=0, weights=f"1 + {next(tilts)}*(y > x)")
        water._balance()

    tilts, vertices = iter(np.arange(1, 8) / 50), forest_of(water.grid).shared_vertices
    one_vertex = Shared(team, np.array([[vertices.ranks[0], 0]]))
    costs = {
        **vars(load),
        "worst_misfit": np.abs(load(cells, edges) / seconds - 1).max(),
        "recut_per_cell": seconds_of(team, recut, 7) / cells[-1],
        "message": seconds_of(team, lambda: one_vertex.swap(np.zeros(1)), 2000),
        **calls,
    }
    if team.rank == 0:
        print(json.dumps(costs))


if __name__ == "__main__":
    main()
