"""A system of conservation laws, from a user's UFL."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd import InputError, SierpinskiGrid, toolkit
from samoa_fd.toolkit import Field

from ._boundaries import FIRST_FUNCTION, OPEN, Boundaries, Side
from ._codegen import Code, as_expression
from ._solver import Solver
from ._workspace import Law

Pointwise = Callable[..., Any]
_INITIAL, _OUTPUTS = range(2)  # the cases of the generated C function `pointwise`


class ConservationSystem(Solver):
    """A hyperbolic system of conservation laws, on a grid that adapts to the solution.

    For a vector u with the components `names`, it solves::

        u_t + div f(u, x, t) = s(u, x, t)

    by discontinuous Galerkin with Rusanov's flux, a vertex-based slope limiter for each component,
    a positivity limiter, and strong-stability-preserving Runge-Kutta steps.

    The user's functions take UFL, and return UFL, numbers or nested lists of those. Each may take
    further arguments named x (the position vector) and t. They may use algebra, conditions,
    elementary functions and Constants, which may change between steps, but no Functions. They are
    compiled to C on first use.

    Any consistent units will do. Lengths are in the grid's unit, and messages call the time's unit
    s. A field is a number, a formula in x and y, a file, or a function of the arrays x and y.

    Parameters
    ----------
    grid : SierpinskiGrid
        The domain. The solver starts from a refinement of it that is fitted to `initial`.
    names : sequence of str
        The names of u's components. The first is the main field, which `mass` integrates.
    flux : callable
        ``flux(u)`` is f, with a row (f_x, f_y) for each component, in its unit times a speed.
    wave_speed : callable
        ``wave_speed(u, n)`` is the greatest speed of any wave along or against the unit vector n.
    initial : sequence of field, or callable
        u at time 0: a field for each component, or a function of x that returns the vector.
    boundaries : mapping of int to str, sequence of field or callable, optional
        The condition for each boundary id; by default all are "open", where the exterior state is
        the mean of the cell inside. Otherwise give the exterior state: as a field for each
        component, which may depend on t, or as a function of (u, n), the interior state and the
        outward unit normal. A wall is a function that reflects the normal velocity.
    positive : callable, optional
        ``positive(u)`` lists quantities that must stay above 0, such as density and pressure. The
        states for which they are must form a convex set. By default there are none.
    source : callable, optional
        ``source(u)`` is s, in each component's unit per time; by default 0. It is stepped
        explicitly, so it must not be stiff.
    outputs : mapping of str to callable, optional
        Further scalar functions of u by name, such as a pressure, for `probe`, `solution` and
        `snapshot`. By default there are none.
    degree : {0, 1, 2}, default 1
        The degree of the polynomials in each cell.
    cfl : float, default 0.9
        The time step as a fraction of the longest stable one: above 0, and at most 1.
    min_level : int, optional
        The fewest bisections of a root cell. By default it is the first level at which a uniform
        grid has 512 cells, or the coarsest level of `grid` if that is finer; but no more than
        `max_level`.
    max_level : int, optional
        The most bisections of a root cell. By default it is the last level at which a uniform
        grid has at most 2¹⁷, 2¹⁶ or 2¹⁵ cells, for degree 0, 1 or 2, or the finest level of `grid`
        if that is finer; but no less than `min_level`.
    adapt_every : int, optional
        The number of steps between adaptations; by default 4, 6 or 10, for degree 0, 1 or 2. With
        0 the grid is only fitted to the initial state. If `grid` is uniform and a level is left
        out, it then stays uniform, at the level that is given or else at the default `min_level`.
    tolerance : float, default 1.0
        A factor on the jump between cells that is tolerated without refining. Less refines more.

    Attributes
    ----------
    min_level, max_level : int
        The levels in use. `Simulation` describes `grid`, `time`, `inflow` and the counters.

    Raises
    ------
    InputError
        If an argument is not valid, a function's result has the wrong shape or cannot be compiled,
        or the initial state is not finite or breaks `positive`.

    See Also
    --------
    ConservationLaw : For one law, with Godunov's flux and a maximum principle.

    Examples
    --------
    Linear acoustics, p_t + div v = 0 and v_t + grad p = 0:

    >>> sound = ConservationSystem(
    ...     SierpinskiGrid.rectangle(1, 1, 1.0, 1.0),
    ...     names=["p", "v_x", "v_y"],
    ...     flux=lambda u: [[u[1], u[2]], [u[0], 0], [0, u[0]]],
    ...     wave_speed=lambda u, n: 1,
    ...     initial=["exp(-100*((x - 0.5)**2 + (y - 0.5)**2))", 0, 0],
    ...     max_level=10,
    ... )
    >>> sound.advance(0.2)
    >>> pressure = sound.solution("p")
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
        if isinstance(names, str) or not names:
            raise InputError(
                f"`names` must list the components, but is {names!r}; give a list such as "
                "['density', 'momentum']"
            )
        if repeated := [name for name in every_name if every_name.count(name) > 1]:
            raise InputError(
                f"{repeated[0]!r} is repeated in `names` and `outputs`, where no name may come "
                "twice; rename one of them"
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
            self._initial = self._read_state("initial", initial, "`initial`", x=code.x)
            if not self._initial:
                pointwise[_INITIAL] = "initial"
            code.add_dispatcher("pointwise", pointwise)
            sides = Boundaries(forest, self._sides(given), given)
        law, levels = Law(code, size, "rusanov", sides, positives), (min_level, max_level)
        super().__init__(grid, law, every_name, degree, cfl, levels, adapt_every, tolerance)

    def solution(self, name: str | None = None) -> fd.Function:
        """The solution, or one quantity of it, as a Firedrake Function.

        Parameters
        ----------
        name : str, optional
            One of `names` or `outputs`. By default it is the whole vector u.

        Returns
        -------
        firedrake.Function
            A copy on the present `grid.mesh`, in DG of the solver's degree. An output is
            interpolated at the cells' nodes.

        Raises
        ------
        InputError
            If no component or output has that name.
        """
        if name is None:
            return self._function("u", slice(len(self._inflows)))
        return self._function(name, self._index_of(name))

    def probe(
        self, points: Sequence[Sequence[float]] | np.ndarray, name: str | None = None
    ) -> np.ndarray:
        """Evaluates a component or an output at points.

        Parameters
        ----------
        points : array_like, shape (n, 2)
            The points ``[(x, y), ...]`` in the grid's units, the same on all ranks.
        name : str, optional
            One of `names` or `outputs`; by default the first component.

        Returns
        -------
        numpy.ndarray, shape (n,)
            The value at each point, on all ranks.

        Raises
        ------
        InputError
            If the name is unknown, or a point lies outside the domain.
        """
        self._probed = 0 if name is None else self._index_of(name)
        return super().probe(points)

    def masses(self) -> np.ndarray:
        """The integral of each component over the domain.

        Returns
        -------
        numpy.ndarray, shape (components,)
            In the order of `names`. The scheme keeps ``masses() - inflows()`` constant.
        """
        return np.array([self._integral(component) for component in range(len(self._inflows))])

    def inflows(self) -> np.ndarray:
        """The net amount of each component that boundaries and sources have added since time 0.

        Returns
        -------
        numpy.ndarray, shape (components,)
            In the order of `names`, and in the units of `masses`.
        """
        return np.array(self._inflows, float)

    def _index_of(self, name: str) -> int:
        return self._names.index(toolkit.one_of("name", name, self._names))

    def _read_state(self, function: str, given: Any, name: str, **leading: Any) -> list[Field]:
        """A state's fields. One that is UFL becomes the C `function` instead, and has none."""
        code, size = self._code, len(self._code.u)
        is_list = isinstance(given, list | tuple | np.ndarray)
        if is_list and not any(hasattr(each, "ufl_shape") for each in given):
            if len(given) != size:
                raise InputError(
                    f"{name} must have {size} components, but has {len(given)}; give one for each "
                    "of `names`"
                )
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
            elif fields := self._read_state(
                function, state, f"boundaries[{tag}]", u=code.u, n=code.n
            ):
                sides[tag] = Side.prescribed(fields)
            else:
                sides[tag], functions[kind] = Side(kind, (), "t" in code.uses[function]), function
        code.add_dispatcher("boundary_state", functions)
        return sides

    def _initial_at(self, points: np.ndarray) -> np.ndarray:
        if self._initial:
            return np.stack([field(points) for field in self._initial], axis=-1)
        return self._work.evaluate(_INITIAL, len(self._inflows), points, [0.0], 0.0)

    def _with_outputs(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        count = len(self._names) - states.shape[-1]
        further = self._work.evaluate(_OUTPUTS, count, points, states, self.time)
        return np.concatenate([states, further], axis=-1)
