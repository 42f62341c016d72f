"""A system of conservation laws, from a user's UFL."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd import InputError, SierpinskiGrid, toolkit
from samoa_fd.toolkit import Field

from ._boundaries import FIRST_FUNCTION, OPEN, Boundaries, Side
from ._code import Code, as_expression
from ._solver import Solver
from ._workspace import Law

Pointwise = Callable[..., Any]
_INITIAL, _OUTPUTS = range(2)


class ConservationSystem(Solver):
    """u_t + div f(u) = s(u) for a vector u with the components `names`.

    The functions give UFL, and each may take further arguments named x and t:

    - `flux(u)`, of the shape (components, 2), and `source(u)`.
    - `wave_speed(u, n)`: the greatest speed of any wave along the unit vector n or against it.
    - `positive(u)`: quantities that must stay above 0, such as density and pressure.
    - `outputs`: further quantities of u by name, for probes, snapshots and `solution`.

    `initial` is a field for each component, or a function of x. `boundaries` maps ids to "open"
    (the default), a field for each component, or a function of (u, n) that gives the state beyond.
    docs/conservation-laws.md has the rest.
    """

    def __init__(
        self,
        grid: SierpinskiGrid,
        *,
        names: Sequence[str],
        flux: Pointwise,
        wave_speed: Pointwise,
        initial: Any,
        boundaries: Mapping[int, Any] | None = None,
        positive: Pointwise | None = None,
        source: Pointwise | None = None,
        outputs: Mapping[str, Pointwise] | None = None,
        degree: int = 1,
        cfl: float = 0.9,
        min_level: int | None = None,
        max_level: int | None = None,
        adapt_every: int | None = None,
        tolerance: float = 1.0,
    ) -> None:
        forest, outputs, given = toolkit.forest_of(grid), outputs or {}, boundaries or {}
        every_name = [*names, *outputs]
        if isinstance(names, str) or not names or len(set(every_name)) < len(every_name):
            raise InputError(
                "`names` must list the components; no name may come twice, with `outputs`"
            )
        code, size = Code(len(names)), len(names)
        self._roots, self._code = forest.roots, code

        def of_state(function: Pointwise, name: str) -> Any:
            return as_expression(code.call(function, name, u=code.u), name)

        with forest.team.together():
            code.add("flux", of_state(flux, "`flux`"), "`flux`", (size, 2))
            speed = code.call(wave_speed, "`wave_speed`", u=code.u, n=code.n)
            code.add("wave_speed", speed, "`wave_speed`", ())
            positives, pointwise = 0, {}
            if positive:
                quantities = of_state(positive, "`positive`")
                positives = (*quantities.ufl_shape, 1)[0]
                code.add("positive", quantities, "`positive`", (positives,))
            if source:
                code.add("source", of_state(source, "`source`"), "`source`", (size,))
            if outputs:
                values = [of_state(each, f"outputs[{name!r}]") for name, each in outputs.items()]
                code.add("outputs", values, "`outputs`", (len(outputs),))
                pointwise[_OUTPUTS] = "outputs"
            self._initial = self._state("initial", initial, "`initial`", x=code.x)
            if not self._initial:
                pointwise[_INITIAL] = "initial"
            code.add_choice("pointwise", pointwise)
            sides = Boundaries(forest, self._sides(given), given)
        law, levels = Law(code, size, "rusanov", sides, positives), (min_level, max_level)
        super().__init__(grid, law, every_name, degree, cfl, levels, adapt_every, tolerance)

    def solution(self, name: str | None = None) -> fd.Function:
        """The vector u, or one component or output, as a new DG Function on the grid."""
        if name is None:
            return self._function("u", slice(len(self._inflows)))
        return self._function(name, self._place_of(name))

    def probe(
        self, points: Sequence[Sequence[float]] | np.ndarray, name: str | None = None
    ) -> np.ndarray:
        """A component or an output at each of the points; by default the first component."""
        self._probed = 0 if name is None else self._place_of(name)
        return super().probe(points)

    def masses(self) -> np.ndarray:
        """The integral of each component."""
        return np.array([self._integral(component) for component in range(len(self._inflows))])

    def inflows(self) -> np.ndarray:
        """How much of each component has come in through boundaries and sources."""
        return np.array(self._inflows, float)

    def _place_of(self, name: str) -> int:
        return self._names.index(toolkit.one_of("name", name, self._names))

    def _state(self, function: str, given: Any, name: str, **leading: Any) -> list[Field]:
        """The fields of a state; or none, if it is UFL and has become a function of the code."""
        code, size = self._code, len(self._code.u)
        is_list = isinstance(given, list | tuple | np.ndarray)
        if is_list and not any(hasattr(each, "ufl_shape") for each in given):
            if len(given) != size:
                raise InputError(f"{name} must have {size} components, not {len(given)}")
            fields = (toolkit.as_field(each, f"{name}[{k}]") for k, each in enumerate(given))
            return [field.over(self._roots) for field in fields]
        is_ufl = is_list or hasattr(given, "ufl_shape")
        code.add(function, given if is_ufl else code.call(given, name, **leading), name, (size,))
        return []

    def _sides(self, given: Mapping[int, Any]) -> dict[int, Side]:
        code, sides, functions = self._code, {}, {}
        for kind, (tag, state) in enumerate(given.items(), FIRST_FUNCTION):
            function = f"boundary_{kind}"
            if isinstance(state, str) and state.lower() == "open":
                sides[tag] = Side(OPEN)
            elif fields := self._state(function, state, f"boundaries[{tag}]", u=code.u, n=code.n):
                sides[tag] = Side.of(fields)
            else:
                sides[tag], functions[kind] = Side(kind, (), "t" in code.uses[function]), function
        code.add_choice("boundary_state", functions)
        return sides

    def _initial_at(self, points: np.ndarray) -> np.ndarray:
        if self._initial:
            return np.stack([field(points) for field in self._initial], axis=-1)
        return self._work.evaluate(_INITIAL, len(self._inflows), points, [0.0], 0.0)

    def _with_outputs(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        count = len(self._names) - states.shape[-1]
        further = self._work.evaluate(_OUTPUTS, count, points, states, self.time)
        return np.concatenate([states, further], axis=-1)
