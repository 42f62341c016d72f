"""A ring wave spreads from a corner, stepped by Irksome, and the grid follows it.

    [mpiexec -n N] python demos/wave_irksome.py [gauss | multistep]

An ordinary Irksome script, but for the lines marked "adaptive". It solves u_t = w, w_t = Δu by the
Gauss-Legendre method of one stage, or by the two-step backward differentiation formula, whose
earlier step moves to each new grid with the stepper.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor, triplot
from irksome import BDF, Dt, GaussLegendre, MeshConstant, TimeStepper
from scipy.integrate import quad
from scipy.special import j0

import samoa_fd as sfd  # adaptive

mesh = UnitSquareMesh(4, 4)
grid = sfd.SierpinskiGrid(mesh).refined(7)  # adaptive
mesh = grid.mesh  # adaptive

width, end = 0.07, 0.3
t, dt = MeshConstant(mesh).Constant(0), MeshConstant(mesh).Constant(end / 60)
x, y = SpatialCoordinate(mesh)
V = FunctionSpace(mesh, "CG", 2)
z = Function(V * V)
z.sub(0).interpolate(exp(-(x**2 + y**2) / width**2))
(u, w), (p, q) = split(z), TestFunctions(V * V)
F = Dt(u) * p * dx - w * p * dx + Dt(w) * q * dx + dot(grad(u), grad(q)) * dx
options = {"solver_parameters": {"snes_type": "ksponly"}}
if "multistep" in sys.argv[1:]:
    start = {"tableau": GaussLegendre(1), "stepper_kwargs": options}
    stepper = TimeStepper(F, BDF(2), t, dt, z, startup_parameters=start, **options)
    stepper.startup()
    t.assign(stepper.startup_t)
else:
    stepper = TimeStepper(F, GaussLegendre(1), t, dt, z, **options)

while float(t) < end - 1e-9:
    stepper.advance()
    t.assign(t + dt)
    marks = sfd.marking.threshold(sfd.kelly_indicator(z.sub(0)), 5e-5, coarsen=1e-5)  # adaptive
    stepper, z = sfd.carry((stepper, z), grid := grid.adapted(marks, 0, 7))  # adaptive

# The crest, against the Hankel transform of the hump.
crest = end + 0.4 * width
gauge = PointEvaluator(z.sub(0).function_space().mesh(), [(0.6 * crest, 0.8 * crest)])
(result,), time, radius = gauge.evaluate(z.sub(0)), end / width, crest / width
exact, _ = quad(lambda k: k / 2 * np.exp(-(k**2) / 4) * np.cos(k * time) * j0(k * radius), 0, 12)
unknowns = z.function_space().dim()
PETSc.Sys.Print(f"{unknowns:,} unknowns; the crest is {result:.5f} high, and exactly {exact:.5f}")
assert abs(result / exact - 1) < 0.05
if COMM_WORLD.size == 1:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    figure.colorbar(tripcolor(z.sub(0), axes=left), label="u")
    triplot(z.sub(0).function_space().mesh(), axes=right, interior_kw={"linewidths": 0.2})
    figure.savefig("wave_irksome.png", dpi=90)
