"""One run of `samoa-fd check`: the usual one, and then a sample of its last state.

Usage: python -m samoa_fd.run._sample SAMPLE POINTS PLUGIN [options]. The first run, which finds no
file POINTS, leaves there one point in each of its cells.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np

from samoa_fd.forest._team import Team
from samoa_fd.run._cli import exit_status, simulate

_WEIGHTS = (0.2137, 0.3409, 0.4454)  # of a point that lies on no edge of a finer grid


def _run_and_sample(team: Team) -> None:
    sample, points, name, *words = sys.argv[1:]
    simulation = simulate(name, words, team)

    from samoa_fd.grid._sierpinski import forest_of

    if not Path(points).exists():
        np.save(points, np.einsum("k,ckd->cd", _WEIGHTS, forest_of(simulation.grid).corners()))
    main = simulation.probe(np.load(points))
    fields = {
        name: np.concatenate(team.comm.allgather(np.asarray(values, float)))
        for name, values in simulation.snapshot().items()
    }
    if team.rank == 0:
        np.savez(sample, main, *fields.values(), names=[simulation.main_field, *fields])


if __name__ == "__main__":
    sys.exit(exit_status(_run_and_sample))
