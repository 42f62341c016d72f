"""Geometric multigrid: its iterations, and its time against GAMG and MUMPS in the same run.

    scripts/in-env python benchmarks/multigrid.py [linear] [quadratic] [patches]

It also runs under mpiexec. Times are CPU seconds of the slowest rank, for a first solve on a new
mesh, with assembly and set-up. The exit status is 1 if a target is missed.
"""

import os
import sys
from dataclasses import replace
from time import process_time

import firedrake as fd
import numpy as np
from firedrake import div, dx, grad, inner
from measuring import report, run_cases
from mpi4py import MPI

import samoa_fd as sfd
from samoa_fd.toolkit import forest_of, with_forest

ITERATIVE = {"snes_type": "ksponly", "ksp_type": "cg", "ksp_rtol": 1e-8}
ITERATIVE |= {"ksp_norm_type": "unpreconditioned"}
MULTIGRID = ITERATIVE | {"pc_type": "mg"}
CYCLES = {"plain": MULTIGRID, "Jacobi on meshes": MULTIGRID | {"mg_levels_pc_type": "jacobi"}}
RIVALS = {
    "GAMG": ITERATIVE | {"pc_type": "gamg"},
    "MUMPS": {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "cholesky"}
    | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2},  # the ordering AMF
}
STARS = MULTIGRID | {"mg_levels": {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}}
VANKA = MULTIGRID | {
    "ksp_type": "gmres",
    "mg_levels": {"pc_type": "python", "pc_python_type": "firedrake.ASMVankaPC"}
    | {"pc_vanka_construct_dim": 0, "pc_vanka_exclude_subspaces": 1},
    "mg_coarse": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}


def l_shape(**keywords):
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)], float)
    triangles = [(0, k, k + 1) for k in range(1, 7)]
    plex = fd.mesh.plex_from_cell_list(2, triangles, points, fd.COMM_WORLD)
    return sfd.SierpinskiGrid(fd.Mesh(plex, **keywords)).refined(2)


def laplace(mesh, degree):
    x, y = fd.SpatialCoordinate(mesh)
    exact = (x**2 + y**2) ** (1 / 3) * fd.sin(2 * (fd.atan2(-x - y, y - x) + 3 * fd.pi / 4) / 3)
    space = fd.FunctionSpace(mesh, "CG", degree)
    u, v = fd.Function(space), fd.TestFunction(space)
    return inner(grad(u), grad(v)) * dx, u, fd.DirichletBC(space, exact, "on_boundary")


def stokes(mesh):
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w, (v, q), (x, _) = fd.Function(space), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)
    u, p = fd.split(w)
    form = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - x * v[1]) * dx
    # A small penalty fixes the pressure's constant.
    return form - 1e-8 * p * q * dx, w, fd.DirichletBC(space.sub(0), 0, "on_boundary")


def flux(mesh):
    space = fd.FunctionSpace(mesh, "RT", 1)
    u, v, (x, y) = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    form = (inner(u - fd.as_vector([y * y, x]), v) + div(u) * div(v)) * dx
    return form, u, fd.DirichletBC(space, 0, "on_boundary")


def solved(problem, parameters):
    """The iterations and the seconds."""
    start = process_time()
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(*problem), solver_parameters=parameters
    )
    solver.solve()
    return solver.snes.ksp.its, fd.COMM_WORLD.allreduce(process_time() - start, MPI.MAX)


def adapted_grids(grid, degree, sizes):
    """Of the adaptive loop for the Laplace equation, the first with each number of unknowns."""
    for size in sizes:
        while (problem := laplace(grid.mesh, degree))[1].function_space().dim() < size:
            solved(problem, MULTIGRID)
            marks = sfd.marking.doerfler(sfd.residual_indicator(*problem), 0.5)
            grid = grid.adapted(marks.assign(2 * marks))
        yield grid, problem[1].function_space().dim()


def new_mesh(grid):
    """With the same cells, but none of the maps and patterns that a solve leaves on a mesh."""
    return with_forest(grid, replace(forest_of(grid))).mesh


def against_rivals(degree):
    for grid, unknowns in adapted_grids(l_shape(), degree, (2_000, 20_000, 200_000, 950_000)):
        print(f"Degree {degree}, {unknowns:,} unknowns, {grid.statistics().max_level} levels deep")
        solvers = CYCLES | RIVALS
        runs = {name: solved(laplace(new_mesh(grid), degree), solvers[name]) for name in solvers}
        for name in CYCLES:
            report(f"iterations, {name} ({runs[name][1]:.2f} s)", runs[name][0], most=15)
        for name in RIVALS if unknowns >= 200_000 else ():
            ratio = round(runs["plain"][1] / runs[name][1], 2)
            report(f"time of plain over {name} ({runs[name][1]:.2f} s)", ratio, most=1)


def linear(_):
    against_rivals(1)


def quadratic(_):
    against_rivals(2)


def patches(_):
    overlap = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 2)}
    grids = list(adapted_grids(l_shape(distribution_parameters=overlap), 2, (2_000, 8_000, 32_000)))
    for name, problem, parameters in (
        ("Stokes, Vanka", stokes, VANKA),
        ("H(div), stars", flux, STARS),
    ):
        counts = {grid.num_cells: solved(problem(grid.mesh), parameters)[0] for grid, _ in grids}
        print(f"{name}: iterations by cells {counts}")
        first, *_, last = counts.values()
        report("growth in iterations", last - first, most=2)


if __name__ == "__main__":
    if fd.COMM_WORLD.rank:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    run_cases([linear, quadratic, patches], __doc__)
