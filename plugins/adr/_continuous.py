"""Methods with continuous elements: Galerkin's, SUPG and upwind quadrature."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd.toolkit import Field, forest_of, numbering_of

from ._assembly import ChangeDetector, copy_values
from ._terms import Terms, largest_eigenvalue


class Galerkin:
    """Galerkin's method on one grid, as mass(u_t; v) + operator(u, t; v) = 0.

    It is also the base class of the stabilised methods. `mass` and `operator` take the `terms` of
    this grid or, in a step between two grids, those of their overlay.
    """

    family = "CG"
    works_on_overlay = True  # whether its forms may be integrated on a finer grid

    def __init__(self, terms: Terms, penalty: float | None = None) -> None:
        self.terms, self.team = terms, forest_of(terms.grid).team
        self.space = fd.FunctionSpace(terms.mesh, self.family, terms.degree)
        self._lagged = fd.Function(self.space)  # u, as the stabilisation's parameters see it
        self._inputs: ChangeDetector | None = None
        self._boundary_values: list[tuple[Field, fd.Function, np.ndarray]] = []

    def mass(self, u: Any, v: Any, terms: Terms) -> ufl.Form:
        return u * v * terms.dx

    def operator(self, u: Any, v: Any, t: Any, terms: Terms) -> ufl.Form:
        return terms.weak(u, v, t)

    def bcs(self, t: Any) -> list[fd.DirichletBC]:
        terms, bcs = self.terms, []
        for tag, datum in terms.data.dirichlet.items():
            if t is terms.span.end and datum.field and datum.expression:
                # Firedrake would interpolate the formula over the whole grid, at every solve.
                bcs.append(fd.DirichletBC(self.space, values := fd.Function(self.space), tag))
                nodes = bcs[-1].nodes[bcs[-1].nodes < len(self._node_points)]
                self._boundary_values.append((datum.field, values, nodes))
            else:
                bcs.append(fd.DirichletBC(self.space, terms.scalar(datum, t), tag))
        return bcs

    def prepare(self, u: fd.Function) -> None:
        """Updates the data and the stabilisation, for the solution `u` and the step's end time."""
        self.terms.refresh()
        for formula, values, nodes in self._boundary_values:
            points, time = self._node_points[nodes], self.terms.span.end.values()[0]
            with self.team.together():
                on_boundary = formula(points, time)
            values.dat.data[nodes] = on_boundary
        if self._inputs:
            copy_values(u, self._lagged)
            if self._inputs.changed():
                self._stabilise()

    @cached_property
    def _node_points(self) -> np.ndarray:
        """The coordinates (nodes, 2) of this rank's own nodes."""
        parts = (fd.Function(self.space).interpolate(each) for each in self.terms.x)
        return np.column_stack([each.dat.data_ro for each in parts])

    def _stabilise(self) -> None:
        """Computes the stabilisation's parameters from the lagged solution."""
        raise NotImplementedError


class StreamlineUpwind(Galerkin):
    """SUPG: the strong residual is also tested with delta c · grad v (Brooks and Hughes 1982).

    delta = min(h / (2 p |c|), h² / (12 p² k)), for the velocity c, the diffusivity k and the
    degree p, where h² is twice the cell's area.
    """

    def __init__(self, terms: Terms, penalty: float | None = None) -> None:
        super().__init__(terms)
        state = self._lagged, terms.span.end
        velocity = terms.velocity(*state) + terms.drift(*state)
        size = ufl.sqrt(2 * ufl.CellVolume(terms.mesh)) / terms.degree
        rate = ufl.max_value(
            2 * ufl.sqrt(ufl.dot(velocity, velocity)) / size,
            12 * largest_eigenvalue(terms.diffusion(*state)) / size**2,
        )
        self._streamline_expression = velocity / ufl.max_value(rate, 1e-100)
        self._streamline = fd.Function(fd.VectorFunctionSpace(terms.mesh, "DG", 1))
        self._inputs = ChangeDetector(self.team, self._streamline_expression)

    def mass(self, u: Any, v: Any, terms: Terms) -> ufl.Form:
        return u * (v + ufl.dot(self._streamline, ufl.grad(v))) * terms.dx

    def operator(self, u: Any, v: Any, t: Any, terms: Terms) -> ufl.Form:
        residual = terms.strong(u, ufl.grad(u), t) - terms.source(t)
        return terms.weak(u, v, t) + residual * ufl.dot(self._streamline, ufl.grad(v)) * terms.dx

    def _stabilise(self) -> None:
        self._streamline.interpolate(self._streamline_expression)


class UpwindQuadrature(Galerkin):
    """Upwind quadrature, for degree 1 (Tabata 1977).

    The term b is integrated at the vertices, with the gradient of the cell upwind of each. The mass
    is lumped too, so the matrix is an M-matrix wherever that of diffusion is.
    """

    works_on_overlay = False

    def __init__(self, terms: Terms, penalty: float | None = None) -> None:
        super().__init__(terms)
        self._at_vertices = fd.dx(terms.mesh, scheme="KMV", degree=1)
        self._velocity = terms.velocity(self._lagged, terms.span.end)
        self._weight = fd.Function(fd.FunctionSpace(terms.mesh, "DG", 1, variant="equispaced"))
        self._inputs = ChangeDetector(self.team, self._velocity)

    def mass(self, u: Any, v: Any, terms: Terms) -> ufl.Form:
        return u * v * self._at_vertices

    def operator(self, u: Any, v: Any, t: Any, terms: Terms) -> ufl.Form:
        reaction = terms.lower_order(u, ufl.zero(2), t)
        advection = self._weight * (terms.lower_order(u, ufl.grad(u), t) - reaction)
        source = terms.source(t) * v * terms.dx
        return terms.diffusive(u, v, t) + (advection + reaction) * v * self._at_vertices - source

    def _stabilise(self) -> None:
        mesh, numbering = self.terms.mesh, numbering_of(self.terms.grid)
        space = fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")
        corners, velocity = (
            numbering.coefficients(fd.Function(space).interpolate(each))
            for each in (self.terms.x, self._velocity)
        )
        # A cell is upwind of a corner if the flow comes from between the corner's two sides.
        first, second = (np.roll(corners, shift, axis=1) - corners for shift in (1, 2))
        twice_area = _cross(first, second)
        components = np.array([_cross(second, velocity), _cross(velocity, first)]) / twice_area
        is_upwind = (components >= -1e-12 * abs(components).sum(axis=0)).all(axis=0)
        weight = is_upwind * 6 / abs(twice_area)  # cancels the quadrature weight, |K| / 3
        numbering.set_coefficients(self._weight, weight)

        # Each vertex's lumped mass is divided equally among the cells that are upwind of it.
        hat = fd.TestFunction(self.space)
        lumped_mass, upwind_cells = (
            numbering.coefficients(fd.assemble(each * hat * self._at_vertices))
            for each in (1, self._weight)
        )
        numbering.set_coefficients(
            self._weight, weight * lumped_mass / np.maximum(upwind_cells.round(), 1)
        )


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
