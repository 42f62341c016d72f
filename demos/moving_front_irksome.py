"""The front of moving_front.py, stepped by Irksome's two-stage Radau IIA method.

    python demos/moving_front_irksome.py

The stepper is carried like any solver, with its stages.
"""

from firedrake import *
from irksome import Dt, RadauIIA, TimeStepper

import samoa_fd as sfd  # adaptive

mesh = UnitSquareMesh(8, 8)
grid = sfd.SierpinskiGrid(mesh).refined(8)  # adaptive
mesh = grid.mesh  # adaptive

width, speed = 0.01, 1.0
D, k = 2 * speed * width, 4 * speed / width
t, dt = Constant(0.0), Constant(0.01)
x, y = SpatialCoordinate(mesh)
exact = (1 - tanh((0.8 * x + 0.6 * y - 0.4 - speed * t) / (2 * width))) / 2

V = FunctionSpace(mesh, "CG", 1)
u, v = Function(V, name="u").interpolate(exact), TestFunction(V)
F = (Dt(u) * v + D * dot(grad(u), grad(v)) - k * u * (1 - u) * (u - 0.25) * v) * dx
bc = DirichletBC(V, exact, "on_boundary")
options = {"bc_type": "DAE", "solver_parameters": {"mat_type": "aij", "pc_type": "lu"}}
stepper = TimeStepper(F, RadauIIA(2), t, dt, u, bcs=bc, **options)

for _ in range(40):
    stepper.advance()
    t.assign(t + dt)
    eta = sfd.kelly_indicator(u)  # adaptive
    marks = sfd.marking.threshold(eta, 2e-4, coarsen=5e-5, smoothing=2)  # adaptive
    grid = grid.adapted(marks, max_level=8)  # adaptive
    stepper, u, exact = sfd.carry((stepper, u, exact), grid)  # adaptive

error = sqrt(assemble((u - exact) ** 2 * dx(degree=4)))
PETSc.Sys.Print(f"{grid.num_cells:,} cells in place of 32,768; L2 error {error:.2e}")
