"""Interpolation and projection for any element that has values inside a cell.

They do not need the old space to lie in the new one, as it does not for bubbles, for macro
elements, or for elements that are smoother or less smooth than Lagrange's.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from samoa_fd.grid._elements import component_of
from samoa_fd.grid._plex import Numbering
from samoa_fd.migration._basis import basis_of
from samoa_fd.migration._galerkin import Weight
from samoa_fd.migration._infinities import keeping_infinities
from samoa_fd.migration._pieces import Samples
from samoa_fd.migration._system import BLOCK_DIAGONAL, DIRECT, ITERATIVE, SolverOptions, System
from samoa_fd.migration._transfer import MAX_EXTRA_DEGREE, Transfer, by_component, degree_of
from samoa_fd.migration.nonnested._mapped import Mapped, Operator
from samoa_fd.migration.nonnested._reference import reference_of

# Orthogonal constants, of which a space of symmetric or of traceless tensors holds three.
_CONSTANTS = {
    (): [[1]],
    (2,): [[1, 0], [0, 1]],
    (2, 2): [[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]],
}
# Where a matrix may be singular or ill-conditioned, conjugate gradients are preconditioned by the
# factors of one with a slightly greater diagonal. The shift turns a residual's rounding error into
# 1e-16 / sqrt(_SHIFT) of the field in the natural norm, and the solve must stop above that.
_SHIFT, _ATTAINABLE = 1e-8, 1e-11
_SHIFTED = DIRECT | ITERATIVE | {"pc_type": "lu", "ksp_norm_type": "natural"}
_MAX_SOLVES = 4


def energy_derivative(element: Any) -> str | None:
    """The derivative in the energy norm of a UFL element, or None if it has no such norm."""
    component = component_of(element)
    space = component.sobolev_space
    if space in (ufl.H1, ufl.H2, ufl.H3) or component.family() == "Crouzeix-Raviart":
        return "grad"
    if component.reference_value_shape == (2,):
        return "div" if space == ufl.HDiv else "curl" if space == ufl.HCurl else None
    return None


class _Term(NamedTuple):
    """A term (weight * operator(u), operator(v)) of an inner product."""

    old: Operator
    new: Operator
    weights: tuple[np.ndarray, np.ndarray, np.ndarray]  # at the points, in the order of `Weight`


class NonNested:
    """Migrates one Function that is not mixed, to a plain space. Every method is collective."""

    def __init__(self, transfer: Transfer, old: fd.Function, new: fd.Function) -> None:
        self._transfer, self._name, self._result = transfer, old.name(), new
        self._element = component_of(old.ufl_element())
        self._reference = reference_of(self._element)
        self._old = Mapped(self._reference, transfer.old_mesh, transfer.old)
        self._new = Mapped(self._reference, transfer.new_mesh, transfer.new)
        self._values = by_component(transfer.old.coefficients(old))

    def interpolate(self) -> None:
        """Applies the new nodes to the old field. A node takes the mean over its cells."""
        transfer, space = self._transfer, self._result.function_space()

        def interpolated(values: np.ndarray) -> np.ndarray:
            values = self._old.to_reference(values)
            values = transfer.pieces.summed(self._reference.interpolation, values)
            return transfer.agreed(space, self._new.from_reference(values))

        transfer.set(self._result, keeping_infinities(transfer.team, interpolated, self._values))

    def project(
        self, method: str, weight: Weight | None, fixed: np.ndarray, options: SolverOptions
    ) -> None:
        """Corrects the new field where it is not `fixed`, to the projection of the old one."""
        transfer, weight = self._transfer, weight or Weight()
        extra = max(map(degree_of, (weight.old, weight.new, weight.test)))
        degree = self._reference.degree + min(extra, MAX_EXTRA_DEGREE)
        self._samples = Samples(self._reference.split, degree)
        self._dx = self._new.determinants[:, None] * self._samples.weights
        self._space = fd.FunctionSpace(transfer.new_mesh, self._element)
        derivative = energy_derivative(self._element) if method == "stiffness" else None
        terms = [self._term(derivative, weight)]
        if derivative in ("div", "curl"):
            x0, x1, y0, y1 = transfer.new.forest.roots.box
            scale = math.hypot(x1 - x0, y1 - y0) ** -2  # 1/m², to match the units
            terms.append(self._term(None, Weight(scale, scale)))
        for_integrals = self._term(None, Weight()) if derivative else terms[0]
        constants = self._constants(for_integrals.new)

        new = by_component(transfer.new.coefficients(self._result))
        fixed = fixed.reshape(len(fixed), new.shape[2])
        for copy in range(new.shape[2]):
            old, guess = self._values[..., copy, None], new[..., copy, None]
            # Derivatives taken from much finer cells can make the guess far greater than the field.
            # A solve is accurate only relative to that, and is then repeated.
            for _ in range(_MAX_SOLVES):
                if self._correct(terms, old, guess, fixed[:, copy], options, bool(derivative)):
                    break
            deficit, _ = self._difference(for_integrals, old, guess)
            guess += self._shift(constants, deficit, for_integrals.weights[1], fixed[:, copy])
        transfer.set(self._result, new)

    def _term(self, derivative: str | None, weight: Weight) -> _Term:
        transfer, points = self._transfer, self._samples.points
        return _Term(
            self._old.operator(points, derivative),
            self._new.operator(points, derivative),
            (
                _sampled(weight.old, transfer.old_mesh, transfer.old, points),
                _sampled(weight.new, transfer.new_mesh, transfer.new, points),
                _sampled(weight.test, transfer.new_mesh, transfer.new, points),
            ),
        )

    def _difference(
        self, term: _Term, old: np.ndarray, new: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Samples with the moments of the weighted error, and those of the weighted old field."""
        on_old, on_new, on_test = (each[..., None] for each in term.weights)
        source = on_old * self._old.values(term.old, old)
        source = on_test * self._samples.projected(self._transfer.pieces, source)
        return source - on_new * self._new.values(term.new, new), source

    def _correct(
        self,
        terms: list[_Term],
        old: np.ndarray,
        guess: np.ndarray,
        fixed: np.ndarray,
        options: SolverOptions,
        is_energy: bool,
    ) -> bool:
        """Corrects `guess` in place, and tells whether its error was less than the old field."""
        team, numbering, reference = self._transfer.team, self._transfer.new, self._reference
        moments, squares, is_exact = np.zeros_like(guess), np.zeros(2), True
        for term in terms:
            (error, source), weight = self._difference(term, old, guess), term.weights[1]
            moments += self._new.moments(term.new, self._dx[..., None] * error)
            measure = np.divide(self._dx, weight, out=np.zeros_like(self._dx), where=weight > 0)
            squares += [(measure[..., None] * each**2).sum() for each in (error, source)]
            size = np.abs(source).max(axis=(1, 2), keepdims=True)
            is_exact &= bool((np.abs(error) <= 1e-13 * size).all() and (weight >= 0).all())
        if not team.any(not is_exact):
            return True
        error_norm, source_norm = np.sqrt(team.sum(squares))
        residual, change = fd.Cofunction(self._space.dual()), fd.Function(self._space)
        numbering.set_sums(residual, moments[..., 0])
        matrix = self._assembled(
            sum(self._new.matrices(each.new, self._dx * each.weights[1]) for each in terms)
        )
        defaults, shift = BLOCK_DIAGONAL if reference.is_broken else ITERATIVE, 0.0
        if is_energy or reference.is_transformed or reference.has_dependent_nodes:
            defaults, shift = _SHIFTED | {"ksp_atol": _ATTAINABLE * error_norm}, _SHIFT
        system = System(team, matrix, fixed)
        system.make_regular(name := self._name)
        right = residual.dat.data_ro
        change.dat.data_wo[...] = system.solved(right, defaults, options, name, shift)
        matrix.destroy()
        guess += numbering.coefficients(change)[..., None]
        return bool(error_norm <= source_norm or not source_norm)

    def _assembled(self, matrices: Any) -> PETSc.Mat:
        numbers = fd.Function(self._space)
        with numbers.dat.vec_wo as vector:
            vector.array[:], sizes = np.arange(*vector.getOwnershipRange()), vector.getSizes()
            matrix = PETSc.Mat().create(vector.comm)
        nodes = self._transfer.new.coefficients(numbers).astype(PETSc.IntType)
        matrix.setSizes((sizes, sizes))
        matrix.setType("aij")
        count = nodes.shape[1]
        matrix.setPreallocationCOO(nodes.repeat(count), np.tile(nodes, count).ravel())
        matrix.setValuesCOO(matrices.ravel())
        return matrix

    def _constants(self, values: Operator) -> list[tuple[np.ndarray, np.ndarray]]:
        """The value and the coefficients of each constant that the new space holds."""
        held = []
        for value in np.array(_CONSTANTS[self._reference.shape], float):
            for candidate in self._reference.constants:
                field = self._new.constant(candidate, value)
                error = np.abs(self._new.values(values, field) - value).max(initial=0)
                if not self._transfer.team.any(error > 1e-9):
                    held.append((value, field))
                    break
        return held

    def _shift(
        self,
        constants: list[tuple[np.ndarray, np.ndarray]],
        deficit: np.ndarray,
        weight: np.ndarray,
        fixed: np.ndarray,
    ) -> np.ndarray | float:
        """The constants that make the integrals exact, whatever error the solver left.

        Each connected part of the domain has its own, unless a condition fixes that constant.
        """
        team, numbering = self._transfer.team, self._transfer.new
        islands, marks = numbering.forest.roots.islands, fd.Function(self._space)
        part, shift = islands[numbering.forest.root], 0.0
        marks.dat.data_wo[...] = fixed
        is_fixed = numbering.coefficients(marks)[..., None]
        for value, field in constants:
            matters = np.abs(field) > 1e-9 * np.abs(field).max(axis=1, keepdims=True)
            by_cell = (
                (self._dx * (deficit @ value)).sum(axis=1),
                (self._dx * weight).sum(axis=1) * (value @ value),
                (is_fixed * matters).sum(axis=(1, 2)),
            )
            sums = [np.bincount(part, each, islands.max() + 1) for each in by_cell]
            missing, size, held = team.sum(np.array(sums, float))
            amount = np.divide(missing, size, out=0 * size, where=(size > 0) & (held == 0))
            shift += amount[part, None, None] * field
        return shift


def _sampled(weight: Any, mesh: Any, numbering: Numbering, points: np.ndarray) -> np.ndarray:
    """A weight's values (cells, points), or (1, 1) for a number."""
    if isinstance(weight, int | float):
        return np.full((1, 1), float(weight))
    space = fd.FunctionSpace(mesh, "DG", min(degree_of(weight), MAX_EXTRA_DEGREE))
    table = basis_of(space.ufl_element()).values(points)[:, 0]
    return numbering.coefficients(fd.Function(space).interpolate(weight)) @ table.T
