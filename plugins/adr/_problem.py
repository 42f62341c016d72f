"""The equation u_t - div a(x, u, grad u) + b(x, u, grad u) = 0, with its data."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.toolkit import Datum, Forest, forest_of, with_time

EVERYWHERE = "on_boundary"


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """By default a = diffusion grad u, and b = velocity · grad u + reaction - source.

    `a` and `b` are functions of (x, u, grad_u) or (x, u, grad_u, t) that return UFL; the source
    comes on top of `b`. The other data are numbers, formulas, files, UFL expressions on any grid
    with the same roots, or functions of (x) or (x, t) that return UFL. Diffusion, velocity and
    reaction may depend on u: as functions they take (x, u) or (x, u, t).

    By boundary id, `dirichlet` gives u; elsewhere a · n + robin u = neumann, both 0 by default.
    `exact` supplies the source, the initial data and Dirichlet data wherever they are not given.
    """

    a: Callable[..., Any] | None = None
    b: Callable[..., Any] | None = None
    diffusion: Any = None  # a scalar or a tensor; 1 by default
    velocity: Any = None  # a vector, or a pair of scalars
    reaction: Any = None
    source: Any = None
    initial: Any = None
    exact: Any = None
    dirichlet: Mapping[int | str, Any] = field(default_factory=dict)
    neumann: Mapping[int, Any] = field(default_factory=dict)
    robin: Mapping[int, Any] = field(default_factory=dict)


class Data:
    """A problem, read and checked against a grid's roots."""

    def __init__(self, problem: Problem, grid: SierpinskiGrid) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"expected a Problem, not {type(problem).__name__}")
        self._all: list[Datum] = []

        def read(source: Any, name: str, default: Any = None, takes_u: bool = False) -> Any:
            if (source := default if source is None else source) is None:
                return None
            if not isinstance(source, Datum):
                source = Datum(source, name, grid, takes_u=takes_u)
            self._all.append(source)
            return source

        self.a, self.b = (
            _term(problem, "a", "diffusion"),
            _term(problem, "b", "velocity reaction"),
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
            raise InputError(f"{self.exact.name}: it must be a formula that has derivatives")
        self.dirichlet, self.neumann, self.robin = (
            {
                tag: read(value, f"{kind}[{tag}]", 0.0)
                for tag, value in getattr(problem, kind).items()
            }
            for kind in ("dirichlet", "neumann", "robin")
        )
        self._complete_boundary(forest_of(grid))

    def check_on(self, grid: SierpinskiGrid) -> None:
        """Refuses data that are not finite at the cells' centres, and negative diffusion."""
        forest = forest_of(grid)
        on_boundary = [*self.dirichlet.values(), *self.neumann.values(), *self.robin.values()]
        centres = forest.corners().mean(axis=1)
        with forest.team.together():
            for datum in self._all:
                if datum.field and (datum is self.exact or datum not in on_boundary):
                    values = datum.field(centres, 0.0)
                    if datum is self.diffusion and (values < 0).any():
                        raise datum.field.error(f"it must not be negative, but is {values.min():g}")
            for conditions in (self.dirichlet, self.neumann, self.robin):
                for tag, datum in conditions.items():
                    edges = forest.boundary_edges if tag == EVERYWHERE else forest.tagged_edges(tag)
                    if datum.field:
                        datum.field(forest.edge_middles(edges), 0.0)

    def _complete_boundary(self, forest: Forest) -> None:
        roots = forest.roots
        outer = np.flatnonzero(roots.edge_sides[:, 1] < 0)
        given = [*self.dirichlet.items(), *(self.robin | self.neumann).items()]
        edges = []
        for tag, datum in [*given, *self.robin.items()]:
            try:
                edges.append(outer if tag == EVERYWHERE else roots.boundary_edges_with(tag))
            except InputError as error:
                raise InputError(f"{datum.name}: {error}") from None
        if EVERYWHERE in self.robin | self.neumann:
            raise InputError("neumann and robin take boundary ids only")
        for i, j in itertools.combinations(range(len(given)), 2):
            if np.isin(edges[i], edges[j]).any():
                raise InputError(
                    f"{given[i][1].name} and {given[j][1].name} share edges; give one of them only"
                )
        if self.exact is None:
            return
        if not given:
            self.dirichlet[EVERYWHERE] = self.exact
            return
        left = np.setdiff1d(outer, np.concatenate(edges))
        for tag in roots.boundary_tags:
            if np.isin(own := roots.boundary_edges_with(tag), left).all():
                self.dirichlet[tag], left = self.exact, np.setdiff1d(left, own)
        if len(left):
            raise InputError(
                f"{self.exact.name}: the rest of the boundary has no id of its own to take these "
                "values; tag it in the mesh"
            )


def _term(problem: Problem, name: str, replaced: str) -> Callable[..., Any] | None:
    if (term := getattr(problem, name)) is None:
        return None
    for other in replaced.split():
        if getattr(problem, other) is not None:
            raise InputError(f"{name} stands in place of {other}; give one of them only")
    if not callable(term) or hasattr(term, "ufl_shape"):
        raise TypeError(f"{name} must be a function of (x, u, grad_u) that returns UFL")
    call: Callable[..., Any] = with_time(term, 3, name, "x, u, grad_u")
    return call
