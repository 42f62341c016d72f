"""Rayleigh-Bénard convection in a square that is heated from below, with a block preconditioner.

    [mpiexec -n N] python demos/rayleigh_benard.py

An ordinary Firedrake script, but for the lines marked "adaptive". It steps to the steady cell of
case 1a of Blankenbach et al. (1989): Stokes flow between free-slip walls at a Rayleigh number of
10,000, whose Nusselt number is 4.884409.
"""

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor, triplot

import samoa_fd as sfd  # adaptive

mesh = UnitSquareMesh(4, 4)
grid = sfd.SierpinskiGrid(mesh).refined(2)  # adaptive
mesh = grid.mesh  # adaptive

rayleigh, dt = Constant(1e4), Constant(2e-3)
x, y = SpatialCoordinate(mesh)
Q = FunctionSpace(mesh, "CG", 2)
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1) * Q
z, T_old = Function(Z), Function(Q)
z.sub(2).interpolate(1 - y + 0.2 * cos(pi * x) * sin(pi * y))
(u, p, T), (v, q, s) = split(z), TestFunctions(Z)
F = (2 * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u) - rayleigh * T * v[1]) * dx
F += (((T - T_old) / dt + dot(u, grad(T))) * s + dot(grad(T), grad(s))) * dx
bcs = [
    DirichletBC(Z.sub(0).sub(0), 0, (1, 2)),
    DirichletBC(Z.sub(0).sub(1), 0, (3, 4)),
    DirichletBC(Z.sub(2), 1 - y, (3, 4)),
]
pressures = MixedVectorSpaceBasis(Z, [Z[0], VectorSpaceBasis(constant=True, comm=mesh.comm), Z[2]])
direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
blocks = {  # block Gauss-Seidel: the flow, and then the temperature
    "snes_atol": 1e-9,  # near the steady state, a step starts with little but rounding left
    "ksp_atol": 1e-10,
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_0_fields": "0,1",
    "pc_fieldsplit_1_fields": "2",
    "fieldsplit_0": direct | {"mat_mumps_icntl_14": 200},  # room for the pivots of a saddle point
    "fieldsplit_1": direct,
}
# The pressure has no fixed level, so the flow's block is shifted a little before it is factorised.
problem = NonlinearVariationalProblem(F, z, bcs, Jp=derivative(F - 1e-6 * p * q * dx, z))
solver = NonlinearVariationalSolver(problem, nullspace=pressures, solver_parameters=blocks)

for step in range(14):
    T_old.assign(z.sub(2))
    dt.assign(2e-3 * 1.6**step)
    solver.solve()
    marks = sfd.marking.threshold(sfd.kelly_indicator(z.sub(2)), 8e-4, coarsen=2e-4)  # adaptive
    solver, z, T_old = sfd.carry((solver, z, T_old), grid := grid.adapted(marks, 2, 7))  # adaptive

result, unknowns = 1 + assemble(z.sub(0)[1] * z.sub(2) * dx), z.function_space().dim()
PETSc.Sys.Print(f"{unknowns:,} unknowns; Nusselt number {result:.5f}")
assert abs(result - 4.884409) < 2e-3
if COMM_WORLD.size == 1:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    figure.colorbar(tripcolor(z.sub(2), axes=left), label="temperature")
    triplot(z.sub(2).function_space().mesh(), axes=right, interior_kw={"linewidths": 0.2})
    figure.savefig("rayleigh_benard.png", dpi=90)
