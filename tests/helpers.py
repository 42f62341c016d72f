"""Meshes, marks and measures that several test files share."""

import os
import subprocess
from pathlib import Path

import firedrake as fd
import numpy as np

from samoa_fd import SierpinskiGrid
from samoa_fd.toolkit import forest_of, function_on

CHECKOUT = Path(__file__).resolve().parents[1]


def mesh_from(points, triangles):
    return fd.Mesh(fd.mesh.plex_from_cell_list(2, triangles, points, fd.COMM_WORLD))


def jittered_square(n, seed=0):
    """The unit square, with longest edges that point every way."""
    mesh = fd.UnitSquareMesh(n, n)
    points = mesh.coordinates.dat.data
    inner = ((points > 1e-9) & (points < 1 - 1e-9)).all(axis=1)
    points[inner] += np.random.default_rng(seed).uniform(-0.3, 0.3, (inner.sum(), 2)) / n
    return mesh


def square(side=1.0, centred=False):
    return SierpinskiGrid.rectangle(1, 1, side, side, origin=(-side / 2 * centred,) * 2)


def marks_on(grid, values):
    """Marks from one value for each cell in curve order, or one for all."""
    return function_on(grid, np.broadcast_to(values, grid.num_cells)[:, None], "marks")


def randomly_adapted(grid, rng, rounds):
    for _ in range(rounds):
        steps = rng.choice([-2, -1, 0, 1, 2], grid.num_cells, p=[0.3, 0.35, 0.1, 0.2, 0.05])
        grid = grid.adapted(marks_on(grid, steps))
    return grid


def centres(grid):
    return forest_of(grid).corners().mean(axis=1).T


def means(water, name):
    return water.snapshot()[name].mean(axis=1)


def imbalance(water, initial_mass):
    final = water.mass()
    return abs(final - initial_mass - water.inflow) / max(final, initial_mass)


def run_process(*command, cwd, **variables):
    """Runs a command apart from this process's MPI session."""
    kept = ("OMPI_ALLOW", "OMPI_MCA_rmaps")
    env = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(kept) or not name.startswith(("OMPI_", "PMIX_", "ORTE_"))
    }
    return subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=env | variables,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
