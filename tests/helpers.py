"""Meshes, marks and measures that several test files share."""

import contextlib
import os
import resource
import signal
import subprocess
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

from samoa_fd import SierpinskiGrid
from samoa_fd.toolkit import forest_of, function_on

CHECKOUT = Path(__file__).resolve().parents[1]
CHECKPOINTS = CHECKOUT / "tests" / "release" / "checkpoints"  # as released versions wrote them


def long(*cases):
    """Parameters that run only with --long. A tuple gives one value to each argument."""
    rows = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*row, marks=pytest.mark.long) for row in rows]


def mesh_from(points, triangles, comm=fd.COMM_WORLD):
    return fd.Mesh(fd.mesh.plex_from_cell_list(2, triangles, points, comm), comm=comm)


def jittered_square(n, seed=0):
    """The unit square, with longest edges that point every way. No partition changes it."""
    points = fd.UnitSquareMesh(n, n, comm=fd.COMM_SELF).coordinates.dat.data_ro
    inner = points[((points > 1e-9) & (points < 1 - 1e-9)).all(axis=1)]
    shifts = np.zeros((n + 1, n + 1, 2))  # by the vertex's place in the lattice
    places = tuple(np.rint(n * inner).astype(int).T)
    shifts[places] = np.random.default_rng(seed).uniform(-0.3, 0.3, inner.shape) / n
    mesh = fd.UnitSquareMesh(n, n)
    own = mesh.coordinates.dat.data
    own += shifts[tuple(np.rint(n * own).astype(int).T)]
    return mesh


def square(side=1.0, centred=False, comm=fd.COMM_WORLD):
    origin = (-side / 2 * centred,) * 2
    return SierpinskiGrid.rectangle(1, 1, side, side, origin=origin, comm=comm)


def marks_on(grid, values):
    """Marks from one value for each cell of all ranks in curve order, or one for all."""
    return function_on(grid, np.broadcast_to(values, grid.num_cells)[stretch(grid), None], "marks")


def stretch(grid):
    """The cells of this rank among all."""
    forest = forest_of(grid)
    return slice(*forest.offsets[forest.team.rank : forest.team.rank + 2])


def gathered(grid, values):
    """Values by cell, from all ranks."""
    return np.concatenate(forest_of(grid).team.comm.allgather(values))


def randomly_adapted(grid, rng, rounds):
    for _ in range(rounds):
        steps = rng.choice([-2, -1, 0, 1, 2], grid.num_cells, p=[0.3, 0.35, 0.1, 0.2, 0.05])
        grid = grid.adapted(marks_on(grid, steps))
    return grid


def centres(grid):
    return forest_of(grid).corners().mean(axis=1).T


def means(water, name):
    return water.snapshot_means().get(name, water.snapshot()[name].mean(axis=1))


def imbalance(water, initial_mass):
    final = water.mass()
    return abs(final - initial_mass - water.inflow) / max(final, initial_mass)


def apart():
    """The environment for a command outside this process's MPI session, on busy cores."""
    kept = ("OMPI_ALLOW", "OMPI_MCA_rmaps", "OMPI_CC", "OMPI_CXX")
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(kept) or not name.startswith(("OMPI_", "PMIX_", "ORTE_"))
    } | {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}


def run_process(*command, cwd, **variables):
    return subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=apart() | variables,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )


def on_first_rank(action, *arguments):
    """For changes to shared files."""
    fd.COMM_WORLD.barrier()
    if fd.COMM_WORLD.rank == 0:
        action(*arguments)
    fd.COMM_WORLD.barrier()


@contextlib.contextmanager
def no_room_beyond(size):
    """On the last rank, writes past this place in a file fail, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    if fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def unrelated_grids(mesh, rng, rounds=3):
    roots = SierpinskiGrid(mesh)
    return [randomly_adapted(roots.refined(1), rng, rounds) for _ in range(2)]


def noise(space, seed=0):
    """A Function with coefficients between 1 and 2."""
    function = fd.Function(space, name="noise")
    for part in function.subfunctions:
        rank = 0 if part.ufl_element().family() == "Real" else space.mesh().comm.rank
        values = part.dat.data_wo
        values[...] = np.random.default_rng([seed, rank]).uniform(1, 2, values.shape)
    return function


def integrals_of(expression):
    """One for each component."""
    shape = expression.ufl_shape
    return np.array(
        [fd.assemble((expression[i] if i else expression) * fd.dx) for i in np.ndindex(shape)]
    )


def distance(a, b):
    """Between the coefficients of two Functions in one space, over the greatest of them."""
    pairs = [
        (p.dat.data_ro, q.dat.data_ro) for p, q in zip(a.subfunctions, b.subfunctions, strict=True)
    ]
    local = [(np.abs(p - q).max(initial=0), np.abs(q).max(initial=0)) for p, q in pairs]
    gap, size = np.max(a.comm.allgather(local), axis=(0, 1))
    return gap / size
