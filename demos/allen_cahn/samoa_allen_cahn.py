"""The Allen-Cahn equation, u_t = laplace(u) - (u³ - u)/width², as a plugin of samoa-fd.

The phases u = 1 and u = -1 meet in a thin layer, which moves by its curvature: a circle's area
falls by 2 pi a second. No flux crosses the boundary. docs/tutorial.md walks through this file.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
from firedrake import dx, grad, inner

import samoa_fd as sfd
from samoa_fd import toolkit
from samoa_fd.toolkit import Option

POSITIVE = toolkit.number(positive=True)
OPTIONS = [
    Option("ac_width", POSITIVE, "The width of the layer between the phases", "0.03", "m"),
    Option("ac_initial", toolkit.field, "Field: u at the start", "tanh((0.6 - hypot(x, y))/0.042)"),
    Option("ac_time_step", POSITIVE, "The time step", unit="s", absent="the width squared"),
    Option("ac_tolerance", POSITIVE, "Refine where the indicator is above this", "0.02"),
]


class AllenCahn(toolkit.FunctionSimulation):
    """The phase field u in continuous elements, on a grid that follows the layer.

    Parameters
    ----------
    settings : toolkit.Settings
        The values of `OPTIONS` and of the shared options. -samoa_degree is 2 by default.
    """

    def __init__(self, settings: toolkit.Settings) -> None:
        self.width = fd.Constant(settings["ac_width"])
        self.degree = settings["samoa_degree"]
        if self.degree is None:
            self.degree = settings["samoa_degree"] = 2
        if self.degree < 1:
            raise settings.error(
                "samoa_degree",
                f"it must be 1 or more for continuous elements, but is {self.degree}; raise it",
            )
        step = settings["ac_time_step"] or settings["ac_width"] ** 2
        super().__init__(settings, time_step=step, tolerance=settings["ac_tolerance"])

    def initial(self) -> Mapping[str, fd.Function]:
        """The field u at time 0, on the current grid."""
        space = fd.FunctionSpace(self.grid.mesh, "CG", self.degree)
        return {"u": fd.Function(space).interpolate(self.given("ac_initial"))}

    def prepare(self) -> None:
        """Builds the solver of a Crank-Nicolson step on the current grid.

        The reaction is the difference quotient of the double-well potential (1 - u²)² / 4 between
        the old and the new u, so that the energy never rises.
        """
        u = self.fields["u"]
        old, v = fd.Function(u.function_space()), fd.TestFunction(u.function_space())
        mean = (u + old) / 2
        self.old, self.reaction = old, mean * (1 - (u**2 + old**2) / 2) / self.width**2
        residual = ((u - old) / self.dt * v + inner(grad(mean), grad(v)) - self.reaction * v) * dx
        self.solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(residual, u),
            solver_parameters={"snes_rtol": 1e-11, "snes_atol": 1e-10, "snes_stol": 1e-12},
            options_prefix="",  # so that -snes_, -ksp_ and -pc_ options reach it
        )

    def solve(self) -> None:
        """Takes one step, and counts what the reaction adds to the integral of u."""
        self.old.assign(self.fields["u"])
        self.solver.solve()
        self.inflow += fd.assemble(self.dt * self.reaction * dx)

    def indicator(self) -> fd.Function:
        """Kelly's indicator, from the jumps of the gradient of u across edges."""
        return sfd.kelly_indicator(self.fields["u"])

    def migrated(self, grid: sfd.SierpinskiGrid) -> Mapping[str, fd.Function]:
        """The L² projection of u onto a new grid, which keeps its integral."""
        return sfd.migrate(self.fields, grid, method="mass")

    def summary(self) -> dict[str, Any]:
        """Adds the area of the phase u = 1, in m², to summary.json."""
        return {"area": fd.assemble((1 + self.fields["u"]) / 2 * dx)}


PLUGIN = toolkit.Plugin(
    description="Allen-Cahn: the layer between two phases moves by its curvature.",
    options=OPTIONS,
    build=AllenCahn,
    parallel=True,
    example="-samoa_box 0,1,0,1 -samoa_max_level 10 -samoa_end_time 0.02",
    rank_tolerance=1e-8,
    conserved={"mass": 1e-9},
)
