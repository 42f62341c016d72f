"""The equation u_t - div a(x, u, grad u) + b(x, u, grad u) = 0, with its data."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.toolkit import Datum, Forest, forest_of, with_time

WHOLE_BOUNDARY = "on_boundary"


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """An advection-diffusion-reaction equation with its data, for `ADR` and `SteadyADR`.

    The equation, and the condition on boundaries that have no Dirichlet data, are::

        u_t - div a(x, u, grad u) + b(x, u, grad u) = source
        a · n + robin u = neumann

    where n is the outward normal and, unless the functions `a` and `b` are given::

        a = diffusion grad u
        b = velocity · grad u + reaction

    A *datum* is a number, a formula in x, y and t such as ``"sin(x - t)"``, the path of a raster or
    a time series, a UFL expression on any grid with the same roots, or a function of ``(x)`` or
    ``(x, t)`` that returns UFL, where x is the coordinate vector. Its Constants and Functions may
    change between steps. Diffusion, velocity and reaction may also depend on the solution: as
    formulas they may use u, and as functions they take ``(x, u)`` or ``(x, u, t)``.

    The units below take lengths in m and times in s; [u] is the unit of u. The data are read and
    checked when a solver is built.

    Parameters
    ----------
    a : callable, optional
        The flux in [u] m/s: a function of ``(x, u, grad_u)`` or ``(x, u, grad_u, t)`` that returns
        a UFL vector. It must use `grad_u`, and not differentiate u itself. It replaces `diffusion`,
        from which it is made by default.
    b : callable, optional
        The lower-order term in [u]/s: a function like `a` that returns a UFL scalar. It replaces
        `velocity` and `reaction`, from which it is made by default.
    diffusion : datum, optional
        The diffusivity in m²/s: a scalar that is not negative, or a 2 by 2 tensor. The default
        is 1.
    velocity : datum or pair of data, optional
        The velocity in m/s: a vector, or its two components. The default is 0.
    reaction : datum, optional
        The reaction term itself in [u]/s, not its coefficient: decay at the rate 2/s is ``"2*u"``.
        The default is 0.
    source : datum, optional
        The source in [u]/s. By default it is derived from `exact`, or else is 0.
    initial : datum, optional
        u at time 0, which is interpolated; in a steady problem, the first guess. The default is
        `exact`, or else 0.
    exact : datum, optional
        The exact solution, which UFL must be able to differentiate, so it cannot be a file. The
        solvers measure their `error` against it. By default there is none.
    dirichlet : mapping of int or str to datum, optional
        u by boundary id, or on the whole boundary under the key ``"on_boundary"``. By default
        `exact`, if it is given, supplies u on each boundary that has no other condition.
    neumann : mapping of int to datum, optional
        The right-hand side of the flux condition by boundary id, in [u] m/s. The default is 0.
    robin : mapping of int to datum, optional
        The coefficient of u in the flux condition by boundary id, in m/s. The default is 0.

    Examples
    --------
    A plume that enters through the boundary with id 1, and decays:

    >>> plume = Problem(diffusion=0.05, velocity=(1, 0), reaction="2*u", dirichlet={1: "y*(1 - y)"})

    Nonlinear diffusion, with the source and all other data derived from a chosen solution:

    >>> manufactured = Problem(a=lambda x, u, grad_u: (1 + u**2) * grad_u, exact="sin(x - t)*y")
    """

    a: Callable[..., Any] | None = None
    b: Callable[..., Any] | None = None
    diffusion: Any = None
    velocity: Any = None
    reaction: Any = None
    source: Any = None
    initial: Any = None
    exact: Any = None
    dirichlet: Mapping[int | str, Any] = field(default_factory=dict)
    neumann: Mapping[int, Any] = field(default_factory=dict)
    robin: Mapping[int, Any] = field(default_factory=dict)


class ProblemData:
    """A `Problem` with its defaults filled in, read and checked against a grid's roots."""

    def __init__(self, problem: Problem, grid: SierpinskiGrid) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"the problem must be a Problem, but has the type {type(problem).__name__}; give "
                "its data as Problem(diffusion=..., ...)"
            )
        self._all: list[Datum] = []

        def read(source: Any, name: str, default: Any = None, takes_u: bool = False) -> Any:
            if (source := default if source is None else source) is None:
                return None
            if not isinstance(source, Datum):
                source = Datum(source, name, grid, takes_u=takes_u)
            self._all.append(source)
            return source

        self.a, self.b = (
            _user_term(problem, "a", "diffusion"),
            _user_term(problem, "b", "velocity reaction"),
        )
        self.diffusion: Datum = read(problem.diffusion, "diffusion", 1.0, True)
        self.reaction: Datum = read(problem.reaction, "reaction", 0.0, True)
        velocity = (0.0, 0.0) if problem.velocity is None else problem.velocity
        parts = velocity if isinstance(velocity, tuple | list) else [velocity]
        self.velocity: list[Datum] = [read(each, "velocity", 0.0, True) for each in parts]
        self.source: Datum | None = read(problem.source, "source")
        self.exact: Datum | None = read(problem.exact, "exact")
        self.initial: Datum = read(problem.initial, "initial", self.exact or 0.0)
        if self.exact and self.exact.expression is None:
            raise InputError(
                f"{self.exact.name}: it must be a formula that has derivatives, but can only be "
                "sampled; give a formula without floor, ceil, % or //, and no file"
            )
        self.dirichlet, self.neumann, self.robin = (
            {
                tag: read(value, f"{kind}[{tag}]", 0.0)
                for tag, value in getattr(problem, kind).items()
            }
            for kind in ("dirichlet", "neumann", "robin")
        )
        self._complete_boundary(forest_of(grid))

    def check_on(self, grid: SierpinskiGrid) -> None:
        """Refuses negative diffusion, and data that are not finite at cell or edge midpoints."""
        forest = forest_of(grid)
        on_boundary = [*self.dirichlet.values(), *self.neumann.values(), *self.robin.values()]
        centres = forest.corners().mean(axis=1)
        with forest.team.together():
            for datum in self._all:
                if datum.field and (datum is self.exact or datum not in on_boundary):
                    values = datum.field(centres, 0.0)
                    if datum is self.diffusion and (values < 0).any():
                        raise datum.field.error(
                            f"it must not be negative, but is {values.min():g} at the centre of a "
                            "cell; give a diffusivity of 0 or more everywhere"
                        )
            for conditions in (self.dirichlet, self.neumann, self.robin):
                for tag, datum in conditions.items():
                    edges = (
                        forest.boundary_edges if tag == WHOLE_BOUNDARY else forest.tagged_edges(tag)
                    )
                    if datum.field:
                        datum.field(forest.edge_middles(edges), 0.0)

    def _complete_boundary(self, forest: Forest) -> None:
        """Checks the boundary ids, and makes the exact solution the Dirichlet data of the rest."""
        roots = forest.roots
        outer = np.flatnonzero(roots.edge_sides[:, 1] < 0)
        given = [*self.dirichlet.items(), *(self.robin | self.neumann).items()]
        edges = []
        for tag, datum in [*given, *self.robin.items()]:
            try:
                edges.append(outer if tag == WHOLE_BOUNDARY else roots.boundary_edges_with(tag))
            except InputError as error:
                raise InputError(f"{datum.name}: {error}") from None
        if WHOLE_BOUNDARY in self.robin | self.neumann:
            raise InputError(
                "neumann and robin take boundary ids only, but one has the key "
                f"{WHOLE_BOUNDARY!r}; give the condition for each id"
            )
        for i, j in itertools.combinations(range(len(given)), 2):
            if np.isin(edges[i], edges[j]).any():
                raise InputError(
                    f"{given[i][1].name} and {given[j][1].name} share edges, but an edge can have "
                    "only one boundary condition; give one of them only"
                )
        if self.exact is None:
            return
        if not given:
            self.dirichlet[WHOLE_BOUNDARY] = self.exact
            return
        remaining = np.setdiff1d(outer, np.concatenate(edges))
        for tag in roots.boundary_tags:
            if np.isin(own := roots.boundary_edges_with(tag), remaining).all():
                self.dirichlet[tag], remaining = self.exact, np.setdiff1d(remaining, own)
        if len(remaining):
            raise InputError(
                f"{self.exact.name}: it should supply Dirichlet data on the {len(remaining)} "
                "boundary edges of the roots that have no condition, but no boundary id covers "
                "just those; give them an id of their own in the mesh"
            )


def _user_term(problem: Problem, name: str, replaced: str) -> Callable[..., Any] | None:
    """The user's function `a` or `b` as one of (x, u, grad_u, t), or None if it is not given.

    `replaced` names the data that must not be given with it.
    """
    if (term := getattr(problem, name)) is None:
        return None
    for other in replaced.split():
        if getattr(problem, other) is not None:
            raise InputError(
                f"the problem has both {name} and {other}, but {name} replaces {other}; give one "
                "of them only"
            )
    if not callable(term) or hasattr(term, "ufl_shape"):
        raise TypeError(
            f"{name} must be a function of (x, u, grad_u) that returns UFL, but has the type "
            f"{type(term).__name__}; write it as lambda x, u, grad_u: ..."
        )
    call: Callable[..., Any] = with_time(term, 3, name, "x, u, grad_u")
    return call
