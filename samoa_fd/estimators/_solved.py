"""Warns if a Function does not solve the form from which its indicator is derived.

The assembled residual r is compared with the sizes of the terms that cancel in it. These are
products of the Jacobian J, taken as differences of residuals, so one kernel serves for all.
"""

from __future__ import annotations

import itertools
import random
import warnings
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd._errors import AccuracyWarning
from samoa_fd.estimators._masks import free_unknowns
from samoa_fd.grid.assembly._compiled_form import CompiledForm
from samoa_fd.parallel._team import team_of

# Relative residuals above these give a warning. The first is far above the tolerances of solvers
# and the effect of another quadrature. The second holds if a coefficient is a copy of u.
_TOLERANCE, _TOLERANCE_WITH_COPY = 1e-2, 1e-5
_MET = 1e-4  # an equation counts as met where its residual is this much smaller than elsewhere
_FLAT = 0.05  # u counts as flat where it rises this much less than in the steepest cell
_NULL = 1e-2  # r counts as a null vector if J r is this much smaller than its terms
_STEP = 1e-6  # of the differences, relative to u


class SolutionCheck:
    """Arrays hold this rank's unknowns of all fields, except those in Real spaces.

    The first of the `inputs` to the kernels of the residual is u.
    """

    def __init__(self, kernels: CompiledForm, inputs: list[Any], bcs: list[fd.DirichletBC]) -> None:
        self._u, *others = inputs
        space, self._team = self._u.function_space(), team_of(self._u.comm)
        self._others = [each for each in others if isinstance(each, fd.Function)]
        self._moved, self._result = fd.Function(space), fd.Function(space)
        self._assemble = kernels.assembler([self._moved, *others], self._result)
        self._fields = [k for k, _ in _fields(self._u)]
        free = [each for k, each in enumerate(free_unknowns(self._u, bcs)) if k in self._fields]
        self._is_free = np.concatenate([np.empty(0, bool), *(each.ravel() for each in free)])
        self._starts = [0, *itertools.accumulate(each.size for each in free)]
        count = len(self._is_free)
        bits = np.frombuffer(random.Random(self._team.rank).randbytes(count // 8 + 1), np.uint8)
        self._signs = 1 - 2 * np.unpackbits(bits, count=count).view(np.int8)

    def warn_if_unsolved(self, stacklevel: int) -> None:
        """It is collective, and warns on all ranks or on none."""
        if not self._team.any(self._is_free.any()):
            return
        with np.errstate(all="ignore"):  # where a form is not finite, nothing is concluded
            for moved, part in zip(self._moved.dat, self._u.dat, strict=True):
                moved.data_wo[...] = part.data_ro
            u, everywhere = self._values(self._u), self._residual()
            residual = everywhere * self._is_free

            def product(direction: np.ndarray) -> np.ndarray:
                self._move_to(u + _STEP * direction)
                return (self._residual() - everywhere) / _STEP

            terms = abs(product(self._signs * u)) * self._is_free
            ratio = self._norm(residual) / self._norm(terms)
            # Without J u, the misfit is too great if anything, which mostly saves an assembly.
            bound = np.fmax(ratio, self._work(residual, u, None, terms))
            if not bound > _TOLERANCE_WITH_COPY:
                return
            copy = self._copy_of_u()
            tolerance = _TOLERANCE if copy is None else _TOLERANCE_WITH_COPY
            if not bound > tolerance:
                return
            if not np.fmax(ratio, self._work(residual, u, product(u), terms)) > tolerance:
                return
            if self._may_be_bounded(residual, terms, only_slopes=copy is not None):
                return
            # A singular problem leaves the part of its data that lies in the null space.
            direction = residual * (self._norm(u) / self._norm(residual))
            image, rough = (product(each * direction) for each in (1, self._signs))
            if self._is_null(direction, image * self._is_free, self._norm(rough)):
                return
        cause = (
            "check that bcs has all the conditions of the solve, and that nothing in F has "
            "changed since"
            if copy is None
            else f"its coefficient {copy.name()} has the values of u, as after old.assign(u); "
            "take the indicator before that assignment"
        )
        warnings.warn(
            f"u does not solve F, so the indicator does not estimate its error: {cause}",
            AccuracyWarning,
            stacklevel=stacklevel + 1,
        )

    def _move_to(self, values: np.ndarray) -> None:
        parts = list(self._moved.dat)
        for k, stretch in zip(self._fields, self._by_field(values), strict=True):
            parts[k].data_wo[...] = stretch.reshape(-1, *parts[k].shape[1:])

    def _residual(self) -> np.ndarray:
        self._assemble()
        return self._values(self._result)

    def _work(
        self, residual: np.ndarray, u: np.ndarray, load: np.ndarray | None, terms: np.ndarray
    ) -> np.floating:
        """|u · r| over |u| · |J u|. It shows a smooth residual, which is small in each equation.

        For a constant u, J u may vanish. So a boundary layer's share of the terms is added to it.
        """
        size = abs(u)
        local = [(residual @ u).real, 0 if load is None else size @ abs(load), size @ terms, len(u)]
        work, energy, total, count = self._team.sum(np.array(local, float))
        return np.float64(abs(work) / (energy + total / np.sqrt(count)))

    def _is_null(self, vector: np.ndarray, image: np.ndarray, terms: np.floating) -> bool:
        """Whether a vector is in the null space of J, given its image and the size of its terms.

        A smooth vector has a small image too, but keeps a Rayleigh quotient of about h², or 1/N.
        """
        product, count = self._team.sum(np.array([np.vdot(vector, image).real, len(vector)]))
        quotient = abs(product) / (self._norm(vector) * terms)
        return bool(self._norm(image) < _NULL * terms and quotient < _NULL / count)

    def _may_be_bounded(self, residual: np.ndarray, terms: np.ndarray, only_slopes: bool) -> bool:
        """Whether each field meets its equations on some cells, as it does off active bounds.

        With `only_slopes`, cells where u is flat do not count, as those ahead of a front must not.
        """
        counts = []
        size = self._norm(residual) / np.sqrt(self._team.sum(len(residual)))
        is_met = abs(residual) <= _MET * np.minimum(size, terms)
        # 0 for a failed equation, 2 for one that is met by terms that cancel, and otherwise 1.
        grades = np.where(is_met, 1 + (terms > 0), abs(residual) <= _MET**2 * size * (terms == 0))
        self._move_to(grades)
        for k, failure in zip(self._fields, self._by_field(residual), strict=True):
            by_cell = _by_cell(self._moved.subfunctions[k])
            met = (by_cell > 0).all(axis=(1, 2)) & (by_cell == 2).any(axis=(1, 2))
            if only_slopes:
                rise = np.ptp(_by_cell(self._u.subfunctions[k]), axis=1).max(axis=1)
                met &= rise > _FLAT * self._team.max(float(rise.max(initial=0)))
            counts.append([np.count_nonzero(met), np.count_nonzero(abs(failure) > size)])
        met, failed = self._team.sum(np.array(counts).ravel()).reshape(-1, 2).T
        return bool(met.any() and (met > 0)[failed > 0].all())

    def _copy_of_u(self) -> fd.Function | None:
        """A coefficient that has the values of a field of u, if that is not zero."""
        for other in self._others:
            for (i, theirs), (k, ours) in itertools.product(_fields(other), _fields(self._u)):
                a, b = list(other.dat)[i], list(self._u.dat)[k]
                if theirs == ours and a is not b:
                    a, b = a.data_ro, b.data_ro
                    gap = self._norm(a - b if a.shape == b.shape else np.array([np.inf]))
                    if gap < 1e-12 * self._norm(b):
                        return other
        return None

    def _values(self, function: fd.Function) -> np.ndarray:
        parts = list(function.dat)
        return np.concatenate([parts[k].data_ro.ravel() for k in self._fields])

    def _by_field(self, values: np.ndarray) -> list[np.ndarray]:
        return [values[start:end] for start, end in itertools.pairwise(self._starts)]

    def _norm(self, values: np.ndarray) -> np.floating:
        return np.float64(np.sqrt(self._team.sum(np.array([np.vdot(values, values).real]))[0]))


def _fields(function: fd.Function) -> list[tuple[int, Any]]:
    """The index and the element of each field that is not in a Real space."""
    elements = enumerate(part.ufl_element() for part in function.function_space())
    return [(index, element) for index, element in elements if element.family() != "Real"]


def _by_cell(function: fd.Function) -> np.ndarray:
    """The values as (cells, nodes of a cell, components)."""
    space = function.function_space()
    values = function.dat.data_ro_with_halos.real.reshape(-1, space.block_size)
    return values[space.cell_node_list]
