"""Local time steps: a cell of tier k steps 2ᵏ times as far as the cells that limit the step.

Each tier runs the whole Runge-Kutta method with its own step. At a seam between tiers, a stage of
the lower cell meets the same stage of the higher one, as often as the lower cell steps; that is the
coupling of Constantinescu and Sandu (2007), of second order, and at degree 0 that of Osher and
Sanders (1983). Both cells take those same fluxes, so no water is lost. A tier belongs to a cell,
not to a part of the arrays, so results do not depend on the partition.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ._boundaries import Boundaries
from ._engines import KernelEngine
from ._inflows import Rain
from ._layout import CHUNK, INFLOW
from ._memory import require_memory, rows
from ._stepping import COURANT, REACH, STAGES, Step, Stepper, rings_crossed
from ._workspace import Report, Workspace

TOP_TIER = 4  # so a step is at most 16 of the shortest, and the grid adapts no more rarely
_ROUNDING_UP = 1 + 1 / 16  # of speeds in tiers.c, which the margin in `cfl` may absorb
_NOTHING = np.zeros(0)


class _Spans:
    """The Spans of layout.h, sorted by tier."""

    def __init__(self, work: Workspace, tiers: np.ndarray) -> None:
        spans = np.empty((np.count_nonzero(np.diff(tiers)) + work.cells // CHUNK + 1, 3), np.int64)
        spans = spans[: work.call("list_spans", tiers, spans)]
        self._spans = spans[spans[:, 2].argsort(kind="stable")]
        self._starts = self._spans[:, 2].searchsorted(range(TOP_TIER + 2)).tolist()

    def up_to(self, top: int, lowest: int = 0) -> tuple[np.ndarray, int]:
        """Some tiers' spans, and their number."""
        spans = self._spans[self._starts[lowest] : self._starts[top + 1]]
        return spans, len(spans)


class _Tiers:
    """What the sweeps need to know of each cell's tier."""

    def __init__(self, work: Workspace, tiers: np.ndarray) -> None:
        forest = work.forest
        self.spans = self.near = _Spans(work, tiers)
        self.at_vertices = tiers[:0]
        if work.degree:  # the limiter looks at all the cells around a vertex
            lowered = TOP_TIER - tiers
            self.at_vertices = TOP_TIER - work.spread(lowered, 1)
            self.near = _Spans(work, TOP_TIER - lowered)
        shared = forest.shared_edges
        ghosts = shared.swap(tiers[forest.edge_sides[shared.numbers, 0] // 3])
        seams = np.empty((3 * np.count_nonzero(tiers), 3), np.int32)
        self.seams = seams[: work.call("list_seams", np.concatenate([tiers, ghosts]), seams)]
        self.owed = np.zeros((len(self.seams), work.degree + 1, 4))
        self.at_boundary = tiers[forest.edge_sides[forest.boundary_edges, 0] // 3]


class _Settled(NamedTuple):
    """The input of one stage. A cell keeps it until its next step."""

    struct: Any
    state: np.ndarray


class LocalStepper(Stepper):
    """A step ends when the highest tier's does. Where tiers do not help, it is a global one."""

    _engine: KernelEngine

    def __init__(
        self,
        work: Workspace,
        engine: KernelEngine,
        boundaries: Boundaries,
        rain: Rain | None,
        cfl: float,
    ) -> None:
        super().__init__(work, engine, boundaries, rain, cfl)
        self._cfl, self._stages = cfl, STAGES[work.degree]
        self._stores: list[tuple[np.ndarray, dict[str, np.ndarray]]] = []
        self._result = _NOTHING

    def stable_step(self) -> float:
        return min(2**TOP_TIER * self._shortest(), self._longest)

    def shares(self) -> np.ndarray:
        """How often each cell is likely to step, as a share of the most often."""
        return 0.5 ** self._choose_tiers(self.stable_step() / 2**TOP_TIER, TOP_TIER)

    def step(self, time: float, until: float, manning: np.ndarray | None) -> Step:
        work = self._work
        shortest = min(self._shortest(), until - time)
        shortest = self._allowing_for_inflow(time, until, shortest, 2**TOP_TIER)
        length = min(2**TOP_TIER * shortest, self._longest)
        if (until - time) < 64 * length:  # even steps, so that none is left short
            length = (until - time) / max(1, math.ceil((until - time) / length))
        top = 0 if work.bed.is_moving else min(math.ceil(math.log2(length / shortest)), TOP_TIER)
        while top > 0 and time + length / 2**top > time:
            if done := self._attempt_tiers(time, length / 2**top, top, manning):
                return done._replace(time=until if length == until - time else time + length)
            work.drop_trial()
            top, length = top - 1, length / 2
        return super().step(time, until, manning)

    def _choose_tiers(self, dt: float, top: int) -> np.ndarray:
        """Each cell allows for the fastest wave that can reach it within the step."""
        work, report = self._work, self._work.report
        unit = 4 * (report.speed + math.sqrt(work.gravity * report.greatest_depth)) + 1e-3
        codes, tiers = np.empty((2, work.cells), np.uint8)
        work.call("code_speeds", unit, codes)
        work.spread(codes, math.ceil(rings_crossed(work.degree, self._cfl, 2**top)))
        rate = min(1.0, self._cfl * _ROUNDING_UP) * COURANT[work.degree] / dt
        work.call("choose_tiers", codes, unit, rate, top, tiers)
        return tiers

    def _attempt_tiers(
        self, time: float, dt: float, top: int, manning: np.ndarray | None
    ) -> Step | None:
        """2^top steps of `dt` for tier 0. The workspace's trial holds each cell's present state."""
        work, team = self._work, self._work.forest.team
        self._boundaries.rate(time, time + 2**top * dt)  # sets the highest incoming water
        chosen = self._choose_tiers(dt, top)
        tiers, settled = _Tiers(work, chosen), self._prepare()
        rain = self._rain.on_cells(time + 2**top * dt / 2) if self._rain else None
        sources = [
            each for row in (rain, manning) for each in ((_NOTHING, 0) if row is None else (row, 1))
        ]
        inflows, reports = np.zeros(len(work.outside)), []
        for substep in range(2**top):
            starting, ending = (_trailing_zeros(n, top) for n in (substep, substep + 1))
            if not self._run_stages(tiers, starting, settled, time + substep * dt, dt, inflows):
                return None
            work.call("pay", tiers.seams, len(tiers.seams), ending, tiers.owed, self._result)
            spans = tiers.spans.up_to(ending)
            work.call("end_steps", *spans, self._result, dt, *sources, work.trial)
            reports.append(self._settle(tiers, ending, settled[0]))
            if not self._is_sound(reports[-1], dt):
                return None
        volumes = [inflows * dt * 2.0**tiers.at_boundary]
        if rain is not None:
            volumes.append(rain * work.areas() * (2**top * dt))
        work.accept(reports[-1])
        counts = np.bincount(chosen, minlength=top + 1)
        return Step(
            time,
            team.total(np.concatenate(volumes)),
            team.sum(int(counts @ 2 ** np.arange(top, -1, -1))),
            min(report.least_depth for report in reports),
            max(report.speed for report in reports),
        )

    def _run_stages(
        self,
        tiers: _Tiers,
        top: int,
        settled: list[_Settled],
        time: float,
        dt: float,
        inflows: np.ndarray,
    ) -> bool:
        """Starts a step in the tiers up to `top`, and adds each boundary edge's flow in it."""
        work, engine, boundaries = self._work, self._engine, self._boundaries
        earlier = start = settled[0].state
        for number, (stage, (struct, state)) in enumerate(zip(self._stages, settled, strict=True)):
            is_last = number + 1 == len(settled)
            result = self._result if is_last else settled[number + 1].state
            if is_last and work.degree == 3:
                earlier, blended = work.spare, settled[5].state
                work.call("extrapolate", *tiers.spans.up_to(top), start, blended, REACH, earlier)
            work.outside[:, INFLOW] = 0
            one_time = stage.start == 0 or not boundaries.vary
            for lowest, highest in [(0, top)] if one_time else [(k, k) for k in range(top + 1)]:
                boundaries.set_time(now := time + stage.start * dt * 2**lowest)
                spans = tiers.spans.up_to(highest, lowest)
                blend = (earlier if stage.keep else state), stage.keep
                engine.sweep(struct, spans, state, now, stage.length * dt, *blend, result)
            inflows += stage.weight * work.outside[:, INFLOW]
            seams = tiers.seams, len(tiers.seams)
            work.sweeps.call(
                "owe", struct, *seams, top, stage.weight * dt, engine.rusanov, tiers.owed
            )
            if not (is_last or self._is_sound(self._settle(tiers, top, settled[number + 1]), dt)):
                return False
        return True

    def _settle(self, tiers: _Tiers, top: int, settled: _Settled) -> Report:
        return self._work.settle_tiers(
            *settled, tiers.spans.up_to(top), (*tiers.near.up_to(top), tiers.at_vertices, top)
        )

    def _prepare(self) -> list[_Settled]:
        work = self._work
        if self._result.shape != work.state.shape:
            more = len(self._stages) * (56 * work.modes + 48)
            require_memory(work.forest.team, int(work.forest.offsets[-1]), work.degree, more)
            self._result, self._stores = rows(*work.state.shape), []
            self._stores = [(rows(*work.state.shape), work.new_store()) for _ in self._stages[1:]]
        work.planes(work.trial)[...] = work.planes(work.state)
        later = [_Settled(work.struct_on(store), state) for state, store in self._stores]
        return [_Settled(work.struct, work.trial), *later]


def _trailing_zeros(number: int, most: int) -> int:
    number |= 1 << most
    return (number & -number).bit_length() - 1
