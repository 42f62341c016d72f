"""The parts of a cycle of adaptation on a nonlinear heat problem. Prints JSON, in CPU time.

    scripts/in-env python benchmarks/adaptation/cycle.py DEGREE CELLS CYCLES

A hot spot moves to and fro, so every cycle refines and coarsens. Times are medians in ms, after two
cycles that compile. The first and the repeated solve start from the same values.
"""

import json
import math
import resource
import statistics
import sys
import time
from collections import defaultdict

DEGREE, CELLS, CYCLES = map(int, sys.argv[1:])
del sys.argv[1:]  # or PETSc takes them for its own

import firedrake as fd
from firedrake import dot, dx, grad

import samoa_fd as sfd

PARAMETERS = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-6, "snes_rtol": 1e-6}
LEVEL, MAX_LEVEL = 4, 8  # the limit keeps the number of cells steady in a long run
seconds, cells, megabytes = defaultdict(list), [], []


def timed(name, call, *arguments, **keywords):
    start = time.process_time()
    result = call(*arguments, **keywords)
    seconds[name].append(time.process_time() - start)
    return result


n = max(2, round(math.sqrt(CELLS / 2 / 2**LEVEL)))
grid = sfd.SierpinskiGrid.rectangle(n, n, 1, 1).refined(LEVEL)
V = fd.FunctionSpace(grid.mesh, "CG", DEGREE)
(x, y), shift, dt = fd.SpatialCoordinate(grid.mesh), fd.Constant(0), fd.Constant(2 / CELLS)
spot = fd.exp(-60 * ((x - 0.3 - shift) ** 2 + (y - 0.5) ** 2))
u, v = fd.Function(V).interpolate(spot), fd.TestFunction(V)
old, bc = u.copy(deepcopy=True), fd.DirichletBC(V, 0, "on_boundary")
F = ((u - old) / dt * v + (1 + u**2) * dot(grad(u), grad(v)) - 100 * spot * v) * dx
problem = fd.NonlinearVariationalProblem(F, u, bc)
solver = fd.NonlinearVariationalSolver(problem, solver_parameters=PARAMETERS)
solver.solve()
for cycle in range(1, CYCLES + 3):
    eta = timed("indicator", sfd.residual_indicator, F, u, bc)
    marks = timed("marks", sfd.marking.fixed_number, eta, 0.02, coarsen=0.08)
    grid = timed("adapted", grid.adapted, marks, max_level=MAX_LEVEL)
    timed("mesh", getattr, grid, "mesh")
    solver, F, u, old, bc = timed("carry", sfd.carry, (solver, F, u, old, bc), grid)
    shift.assign(0.01 * (40 - abs(cycle % 80 - 40)))
    old.assign(u)
    timed("first solve", solver.solve)
    u.assign(old)
    timed("repeated solve", solver.solve)
    cells.append(grid.num_cells)
    megabytes.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
milliseconds = {name: 1e3 * statistics.median(each[2:]) for name, each in seconds.items()}
print(json.dumps({"ms": milliseconds, "cells": cells, "peak_megabytes": megabytes}))
