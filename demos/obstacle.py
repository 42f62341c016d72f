"""A membrane is stretched over a ball, and the grid finds the circle where it lifts off.

    [mpiexec -n N] python demos/obstacle.py

An ordinary Firedrake script, but for the lines marked "adaptive", and for the word `Interpolant`
in place of `Function`: the ball is a formula, and must be as fine as the grid. The membrane u
minimises its energy under the bound u ≥ ball. Off the ball it is harmonic, and so a logarithm.
"""

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor, triplot

import samoa_fd as sfd  # adaptive

mesh = RectangleMesh(4, 4, 2, 2, originX=-2, originY=-2)
grid = sfd.SierpinskiGrid(mesh)  # adaptive
mesh = grid.mesh  # adaptive

x, y = SpatialCoordinate(mesh)
r = sqrt(x**2 + y**2)
contact = 0.697965148223374  # the radius a with a² (log(2/a) + 1) = 1, at which the slopes agree
height = sqrt(1 - contact**2)
ball = conditional(r < 0.9, sqrt(abs(1 - r**2)), (1 - 0.9 * r) / sqrt(0.19))  # on a conical foot
exact = conditional(r < contact, ball, contact**2 / height * ln(2 / max_value(r, contact)))

V = FunctionSpace(mesh, "CG", 2)
u, v = Function(V), TestFunction(V)
bounds = sfd.Interpolant(V).interpolate(ball), Function(V).assign(PETSc.INFINITY)
bc = DirichletBC(V, exact, "on_boundary")
problem = NonlinearVariationalProblem(dot(grad(u), grad(v)) * dx, u, bc)
options = {"snes_type": "vinewtonrsls", "snes_max_it": 200, "snes_atol": 1e-10}
solver = NonlinearVariationalSolver(problem, solver_parameters=options)

solver.solve(bounds=bounds)
for _ in range(10):
    grid = grid.adapted(sfd.marking.threshold(sfd.kelly_indicator(u), 3e-4), 0, 8)  # adaptive
    solver, u, bounds, exact = sfd.carry((solver, u, bounds, exact), grid)  # adaptive
    solver.solve(bounds=bounds)

result, unknowns = assemble(grad(u) ** 2 / 2 * dx), u.function_space().dim()
error = sqrt(assemble(grad(u - exact) ** 2 * dx(degree=6)))
PETSc.Sys.Print(f"{unknowns:,} unknowns; energy {result:.6f}; error in the gradient {error:.2e}")
assert error < 0.02
if COMM_WORLD.size == 1:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    figure.colorbar(tripcolor(u, axes=left), label="u")
    triplot(u.function_space().mesh(), axes=right, interior_kw={"linewidths": 0.2})
    figure.savefig("obstacle.png", dpi=90)
