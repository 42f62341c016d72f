"""The times that lemmas 5.17 to 5.19 of the sam(oa)² notes predict, and those measured.

    scripts/in-env mpiexec -n 2 python benchmarks/synchronisation.py

The work is the limiter of shallow water at degree 1, and the sending of its results to the ghosts.
A section's computing time c and sending time s are each measured without the other.
"""

from time import perf_counter

import numpy as np

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import ShallowWater
from samoa_fd.plugins.shallow_water.kernels import CHUNK
from samoa_fd.toolkit import Exchange

LEMMAS = {
    "staggered": lambda c, s: c.sum() + s.sum(),
    "concurrent": lambda c, s: max(c.sum(), s.sum()),
    "pipelined": lambda c, s: (np.cumsum(c) + np.cumsum(s[::-1])[::-1]).max(),
}


def times(work, name, repeats):
    """Medians of c and s for each section, and of the whole, in seconds."""
    exchange, comm, report = Exchange(work.forest, CHUNK, name), work.forest.team.comm, np.zeros(7)

    def sweep(chunks):
        work.call("reconstruct", work.spans[0][chunks], len(chunks), work.state, report, False)

    def pack(places):
        return work.pack(work.struct, places)

    def laps(action):
        stamps = []
        comm.barrier()
        action(lambda _: stamps.append(perf_counter()))
        return np.diff([*stamps, perf_counter()])

    def compute(stamp):
        for section in exchange._sections:
            stamp(None)
            sweep(section.chunks)

    def send(stamp):
        exchange.run(stamp, pack, work._ghost_width)

    def both(stamp):
        stamp(None)
        exchange.run(sweep, pack, work._ghost_width)

    rounds = [[laps(action) for action in (compute, send, both)] for _ in range(repeats)]
    return [np.median(each, axis=0) for each in zip(*rounds, strict=True)]


def main():
    for level, repeats in ((11, 3000), (15, 1000), (19, 60)):
        water = ShallowWater(
            sfd.SierpinskiGrid.rectangle(1, 1, 1.0, 1.0),
            bed=-1,
            surface="0.1*sin(9*x)*cos(7*y)",
            min_level=level,
            max_level=level,
        )
        team = water._work.forest.team
        if team.rank == 0:
            print(f"{water.grid.num_cells // team.size:,} cells on each of {team.size} ranks (µs)")
        for name, lemma in LEMMAS.items():
            c, s, (whole,) = times(water._work, name, repeats)
            row = 1e6 * team.max([c.sum(), s.sum(), lemma(c, s), whole])
            if team.rank == 0:
                text = "c {:7.0f}   s {:5.0f}   predicted {:7.0f}   measured {:7.0f}".format(*row)
                print(f"  {name:<12}{text}", flush=True)


if __name__ == "__main__":
    main()
