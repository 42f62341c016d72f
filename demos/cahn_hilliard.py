"""Two drops of one phase merge, by the Cahn-Hilliard equation, and the grid follows their surface.

    [mpiexec -n N] python demos/cahn_hilliard.py

An ordinary Firedrake script, but for the lines marked "adaptive". With c = 1 in the drops and -1
around them, c_t = Δμ and μ = c³ - c - ε² Δc. The amount of c stays, and the free energy falls.
"""

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor, triplot

import samoa_fd as sfd  # adaptive

mesh = UnitSquareMesh(4, 4)
grid = sfd.SierpinskiGrid(mesh).refined(9)  # adaptive
mesh = grid.mesh  # adaptive

epsilon, dt = Constant(0.012), Constant(2e-3)
x, y = SpatialCoordinate(mesh)
gaps = [sqrt((x - centre) ** 2 + (y - 0.5) ** 2) - r for centre, r in ((0.38, 0.14), (0.63, 0.1))]

V = FunctionSpace(mesh, "CG", 1)
z, z_old = Function(V * V), Function(V * V)
z.sub(0).interpolate(-tanh(min_value(*gaps) / (sqrt(2) * epsilon)))
(c, mu), (q, v), c_old = split(z), TestFunctions(V * V), split(z_old)[0]
# Eyre's splitting takes the concave part from the old step, so that the energy cannot rise.
F = ((c - c_old) / dt * q + dot(grad(mu), grad(q))) * dx
F += ((mu - c**3 + c_old) * v - epsilon**2 * dot(grad(c), grad(v))) * dx
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, z))


def amount_and_energy(c):
    return assemble(c * dx), assemble(((c**2 - 1) ** 2 / 4 + (epsilon * grad(c)) ** 2 / 2) * dx)


first_amount, first_energy = amount_and_energy(z.sub(0))
for _ in range(20):
    z_old.assign(z)
    solver.solve()
    marks = sfd.marking.threshold(sfd.kelly_indicator(z.sub(0)), 3e-3, coarsen=1e-3)  # adaptive
    solver, z, z_old = sfd.carry((solver, z, z_old), grid := grid.adapted(marks, 0, 9))  # adaptive

(amount, result), unknowns = amount_and_energy(z.sub(0)), z.function_space().dim()
PETSc.Sys.Print(f"{unknowns:,} unknowns; the energy fell from {first_energy:.5f} to {result:.5f}")
assert abs(amount - first_amount) < 1e-9 and result < first_energy
if COMM_WORLD.size == 1:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    figure.colorbar(tripcolor(z.sub(0), axes=left), label="c")
    triplot(z.sub(0).function_space().mesh(), axes=right, interior_kw={"linewidths": 0.2})
    figure.savefig("cahn_hilliard.png", dpi=90)
