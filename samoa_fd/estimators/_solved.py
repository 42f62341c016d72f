"""Warns if a Function does not solve the form from which its indicator is derived.

The assembled residual r is compared with the sizes of the terms that cancel in it. These are
products of the Jacobian J, taken as differences of residuals, so one kernel serves for all.
"""

from __future__ import annotations

import warnings

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from samoa_fd._errors import AccuracyWarning
from samoa_fd.estimators._quadrature import with_bounded_degree
from samoa_fd.parallel._team import team_of

# Relative residuals above these give a warning. The first is far above the tolerances of solvers
# and the effect of another quadrature. The second holds if a coefficient is a copy of u.
_TOLERANCE, _TOLERANCE_WITH_COPY = 1e-2, 1e-5
_MET = 1e-4  # an equation counts as met where its residual is this much smaller than elsewhere
_FLAT = 0.05  # u counts as flat where it rises this much less than in the steepest cell
_NULL = 1e-2  # r counts as a null vector if J r is this much smaller than its terms
_STEP = 1e-6  # of the differences, relative to u


class SolutionCheck:
    """Arrays hold this rank's unknowns of all fields, except those in Real spaces."""

    def __init__(self, F: ufl.Form, u: fd.Function, bcs: list[fd.DirichletBC]) -> None:
        self._u, self._team, self._moved = u, team_of(u.comm), fd.Function(u.function_space())
        self._others = [w for w in F.coefficients() if isinstance(w, fd.Function) and w is not u]
        self._assembler = get_assembler(with_bounded_degree(ufl.replace(F, {u: self._moved}), u))
        free = fd.Function(u.function_space())
        for part in _parts(free):
            values, space = part.dat.data_wo_with_halos, part.function_space()
            values[...] = 1
            for tag in space.boundary_set or ():
                values[space.boundary_nodes(tag)] = 0
        for bc in bcs:
            bc.zero(free)
        self._is_free = _values(free) != 0
        self._signs = np.random.default_rng(self._team.rank).choice([-1, 1], len(self._is_free))

    def warn_if_unsolved(self, stacklevel: int) -> None:
        """It is collective, and warns on all ranks or on none."""
        if not self._team.any(self._is_free.any()):
            return
        with np.errstate(all="ignore"):  # where a form is not finite, nothing is concluded
            u, copy = _values(self._u), self._copy_of_u()
            everywhere = self._residual(u)
            residual = everywhere * self._is_free

            def product(direction: np.ndarray) -> np.ndarray:
                return (self._residual(u + _STEP * direction) - everywhere) / _STEP

            terms = abs(product(self._signs * u)) * self._is_free
            misfit = np.fmax(
                self._norm(residual) / self._norm(terms), self._work(residual, u, product(u), terms)
            )
            if not misfit > (_TOLERANCE if copy is None else _TOLERANCE_WITH_COPY):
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

    def _residual(self, values: np.ndarray) -> np.ndarray:
        for moved, part in zip(self._moved.subfunctions, self._u.subfunctions, strict=True):
            moved.dat.data_wo[...] = part.dat.data_ro
        for part, stretch in zip(_parts(self._moved), self._by_field(values), strict=True):
            part.dat.data_wo[...] = stretch.reshape(part.dat.data_ro.shape)
        return _values(self._assembler.assemble())

    def _work(
        self, residual: np.ndarray, u: np.ndarray, load: np.ndarray, terms: np.ndarray
    ) -> np.floating:
        """|u · r| over |u| · |J u|. It shows a smooth residual, which is small in each equation.

        For a constant u, J u may vanish. So a boundary layer's share of the terms is added to it.
        """
        local = [(residual @ u).real, abs(u) @ abs(load), abs(u) @ terms, len(u)]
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
        fields = _parts(self._u), _parts(self._moved), *map(self._by_field, (grades, residual))
        for field, scratch, grade, failure in zip(*fields, strict=True):
            scratch.dat.data_wo[...] = grade.reshape(scratch.dat.data_ro.shape)
            by_cell = _by_cell(scratch)
            met = (by_cell > 0).all(axis=(1, 2)) & (by_cell == 2).any(axis=(1, 2))
            if only_slopes:
                rise = np.ptp(_by_cell(field), axis=1).max(axis=1)
                met &= rise > _FLAT * self._team.max(float(rise.max(initial=0)))
            counts.append([np.count_nonzero(met), np.count_nonzero(abs(failure) > size)])
        met, failed = self._team.sum(np.array(counts).ravel()).reshape(-1, 2).T
        return bool(met.any() and (met > 0)[failed > 0].all())

    def _copy_of_u(self) -> fd.Function | None:
        """A coefficient that has the values of a field of u, if that is not zero."""
        for other in self._others:
            for theirs in _parts(other):
                for ours in _parts(self._u):
                    if theirs.ufl_element() == ours.ufl_element() and theirs.dat is not ours.dat:
                        a, b = theirs.dat.data_ro, ours.dat.data_ro
                        gap = self._norm(a - b if a.shape == b.shape else np.array([np.inf]))
                        if gap < 1e-12 * self._norm(b):
                            return other
        return None

    def _by_field(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([part.dat.data_ro.size for part in _parts(self._u)])[:-1])

    def _norm(self, values: np.ndarray) -> np.floating:
        return np.float64(np.sqrt(self._team.sum(np.array([np.vdot(values, values).real]))[0]))


def _parts(function: fd.Function | fd.Cofunction) -> list[fd.Function]:
    return [each for each in function.subfunctions if each.ufl_element().family() != "Real"]


def _by_cell(function: fd.Function) -> np.ndarray:
    """The values as (cells, nodes of a cell, components)."""
    space = function.function_space()
    values = function.dat.data_ro_with_halos.real.reshape(-1, space.block_size)
    return values[space.cell_node_list]


def _values(function: fd.Function | fd.Cofunction) -> np.ndarray:
    return np.concatenate([np.empty(0), *(each.dat.data_ro.ravel() for each in _parts(function))])
