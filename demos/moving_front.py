"""A reaction front crosses a square, and the grid follows it.

    python demos/moving_front.py        # or: mpiexec -n 2 python demos/moving_front.py

This is an ordinary Firedrake script, but for the lines marked "adaptive". It solves Nagumo's
equation u_t = D Δu + k u (1 - u) (u - 1/4) by Crank-Nicolson, and compares the result with the
exact travelling wave. On one rank it draws moving_front.png.
"""

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor, triplot

import samoa_fd as sfd  # adaptive

mesh = UnitSquareMesh(8, 8)
grid = sfd.SierpinskiGrid(mesh).refined(8)  # adaptive
mesh = grid.mesh  # adaptive

width, speed = 0.01, 1.0
D, k = 2 * speed * width, 4 * speed / width
t, dt = Constant(0.0), 0.004
x, y = SpatialCoordinate(mesh)
exact = (1 - tanh((0.8 * x + 0.6 * y - 0.4 - speed * t) / (2 * width))) / 2

V = FunctionSpace(mesh, "CG", 1)
u, v = Function(V, name="u").interpolate(exact), TestFunction(V)
u_old = Function(V)
w = (u + u_old) / 2
F = ((u - u_old) / dt * v + D * dot(grad(w), grad(v)) - k * w * (1 - w) * (w - 0.25) * v) * dx
problem = NonlinearVariationalProblem(F, u, DirichletBC(V, exact, "on_boundary"))
solver = NonlinearVariationalSolver(problem)

for step in range(1, 101):
    u_old.assign(u)
    t.assign(step * dt)
    solver.solve()
    if step % 2 == 0:  # adaptive
        eta = sfd.kelly_indicator(u)  # adaptive
        marks = sfd.marking.threshold(eta, 2e-4, coarsen=5e-5, smoothing=2)  # adaptive
        grid = grid.adapted(marks, max_level=8)  # adaptive
        solver, u, u_old, exact = sfd.carry((solver, u, u_old, exact), grid)  # adaptive

error = sqrt(assemble((u - exact) ** 2 * dx(degree=4)))
PETSc.Sys.Print(f"{grid.num_cells:,} cells in place of 32,768; L2 error {error:.2e}")
if COMM_WORLD.size == 1:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    figure.colorbar(tripcolor(u, axes=left), label="u")
    triplot(
        grid.mesh, axes=right, interior_kw={"linewidths": 0.2}, boundary_kw={"colors": ["k"] * 4}
    )
    figure.savefig("moving_front.png", dpi=90)
