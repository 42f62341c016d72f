"""One run of `samoa-fd check`: an ordinary run, which then saves its final fields for comparison.

Usage: python -m samoa_fd.cli._sample SAMPLE POINTS PLUGIN [options]. The file SAMPLE gets the main
field at the points in the file POINTS, and the snapshot. The first run finds no such file, and
writes one with a point in each of its cells.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np

from samoa_fd.cli._exit_status import exit_status
from samoa_fd.cli._simulate import simulate
from samoa_fd.parallel._team import Team

# The sample point in each cell, chosen to lie on no edge of a finer grid.
_BARYCENTRIC = (0.2137, 0.3409, 0.4454)


def _run_and_sample(team: Team) -> None:
    sample, points, name, *words = sys.argv[1:]
    simulation = simulate(name, words, team)

    from samoa_fd.grid._sierpinski import forest_of

    if not Path(points).exists():
        np.save(points, np.einsum("k,ckd->cd", _BARYCENTRIC, forest_of(simulation.grid).corners()))
    main = simulation.probe(np.load(points))
    fields = {
        name: np.concatenate(team.comm.allgather(np.asarray(values, float)))
        for name, values in simulation.snapshot().items()
    }
    if team.rank == 0:
        np.savez(sample, main, *fields.values(), names=[simulation.main_field, *fields])


if __name__ == "__main__":
    sys.exit(exit_status(_run_and_sample))
