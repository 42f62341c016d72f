"""Local time stepping: a cell of time-step level k takes steps 2ᵏ times as long as the shortest.

In this module, a level is always a time-step level, and never one of refinement.

Each level runs the whole Runge-Kutta method with its own step. At an interface between levels, a
stage of the lower cell meets the same stage of the higher one, as often as the lower cell steps;
that is the coupling of Constantinescu and Sandu (2007), of second order, and at degree 0 that of
Osher and Sanders (1983). A flux correction gives the higher cell those same fluxes, so no water is
lost. A level belongs to a cell, not to a part of the arrays, so results do not depend on the
partition.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from samoa_fd.toolkit import spread_over_rings

from ..kernels import CHUNK, INFLOW
from ..sources._sources import Sources
from ._boundaries import Boundaries
from ._engines import KernelEngine
from ._memory import require_memory, rows
from ._stepping import COURANT, STAGES, Step, Stepper, rings_crossed
from ._workspace import Report, Workspace

MAX_STEP_LEVEL = 4  # a step is at most 16 of the shortest, since the grid adapts between steps
_ROUNDING_UP = 1 + 1 / 16  # of speeds in local_steps.c; the margin in `cfl` may absorb it
_EMPTY = np.zeros(0)


class _Spans:
    """The Spans of layout.h, sorted by level."""

    def __init__(self, work: Workspace, levels: np.ndarray) -> None:
        spans = np.empty((np.count_nonzero(np.diff(levels)) + work.cells // CHUNK + 1, 3), np.int64)
        spans = spans[: work.call("list_spans", levels, spans)]
        self._spans = spans[spans[:, 2].argsort(kind="stable")]
        self._starts = self._spans[:, 2].searchsorted(range(MAX_STEP_LEVEL + 2)).tolist()

    def up_to(self, top: int, lowest: int = 0) -> tuple[np.ndarray, int]:
        """The spans of the levels from `lowest` to `top`, and their number."""
        spans = self._spans[self._starts[lowest] : self._starts[top + 1]]
        return spans, len(spans)


class _StepLevels:
    """The cells' levels in one step, with the spans and interfaces that follow from them."""

    def __init__(self, work: Workspace, levels: np.ndarray) -> None:
        forest = work.forest
        self.spans = self.near = _Spans(work, levels)
        self.at_vertices = levels[:0]
        if work.degree:  # the limiter looks at all the cells around a vertex
            lowered = MAX_STEP_LEVEL - levels
            self.at_vertices = MAX_STEP_LEVEL - spread_over_rings(forest, lowered, 1)
            self.near = _Spans(work, MAX_STEP_LEVEL - lowered)
        shared = forest.shared_edges
        ghosts = shared.swap(levels[forest.edge_sides[shared.numbers, 0] // 3])
        interfaces = np.empty((3 * np.count_nonzero(levels), 3), np.int32)
        count = work.call("list_interfaces", np.concatenate([levels, ghosts]), interfaces)
        self.interfaces = interfaces[:count]
        self.corrections = np.zeros((len(self.interfaces), work.degree + 1, 4))
        self.at_boundary = levels[forest.edge_sides[forest.boundary_edges, 0] // 3]


class _StageInput(NamedTuple):
    """The reconstructed input of one stage. A cell keeps it until its next step."""

    struct: Any
    state: np.ndarray


class LocalStepper(Stepper):
    """A step is one of the highest level. If local steps do not help or fail, it is global."""

    _engine: KernelEngine

    def __init__(
        self,
        work: Workspace,
        engine: KernelEngine,
        boundaries: Boundaries,
        sources: Sources,
        cfl: float,
    ) -> None:
        super().__init__(work, engine, boundaries, sources, cfl)
        self._cfl, self._stages = cfl, STAGES[work.degree]
        self._stores: list[tuple[np.ndarray, dict[str, np.ndarray]]] = []
        self._result = _EMPTY

    def stable_step(self) -> float:
        return min(2**MAX_STEP_LEVEL * self._shortest(), self._longest)

    def update_shares(self) -> np.ndarray:
        """How often each cell is likely to be updated, relative to a cell of level 0."""
        shortest = self.stable_step() / 2**MAX_STEP_LEVEL
        return 0.5 ** self._choose_step_levels(shortest, MAX_STEP_LEVEL)

    def step(self, time: float, until: float) -> Step:
        work, until = self._work, self._step_end(time, until)
        shortest = min(self._shortest(), until - time)
        shortest = self._limited_by_inflow(time, until, shortest, 2**MAX_STEP_LEVEL)
        length = min(2**MAX_STEP_LEVEL * shortest, self._longest)
        if (until - time) < 64 * length:  # even steps, so that none is left short
            length = (until - time) / max(1, math.ceil((until - time) / length))
        top = 0  # the highest level in this step
        if not work.bed.is_moving:
            top = min(math.ceil(math.log2(length / shortest)), MAX_STEP_LEVEL)
        while top > 0 and time + length / 2**top > time:
            end = until if length == until - time else min(time + length, until)
            if done := self._attempt_local(time, end, top):
                return done
            work.reject_trial()
            top, length = top - 1, length / 2
        return super().step(time, until)

    def _choose_step_levels(self, dt: float, top: int) -> np.ndarray:
        """Each cell's level up to `top`, by the fastest wave that can reach it within the step."""
        work, report = self._work, self._work.report
        unit = 4 * (report.speed + math.sqrt(work.gravity * report.greatest_depth)) + 1e-3
        codes, levels = np.empty((2, work.cells), np.uint8)
        work.call("encode_speeds", unit, codes)
        spread_over_rings(
            work.forest, codes, math.ceil(rings_crossed(work.degree, self._cfl, 2**top))
        )
        rate = min(1.0, self._cfl * _ROUNDING_UP) * COURANT[work.degree] / dt
        work.call("choose_step_levels", codes, unit, rate, top, levels)
        return levels

    def _attempt_local(self, time: float, end: float, top: int) -> Step | None:
        """Tries a step in which level 0 takes 2^top steps. Returns None if it fails.

        Meanwhile the workspace's trial holds each cell's present state.
        """
        work, team, dt = self._work, self._work.forest.team, (end - time) / 2**top
        self._boundaries.rate(time, end)  # sets the highest incoming water
        chosen = self._choose_step_levels(dt, top)
        levels, inputs = _StepLevels(work, chosen), self._prepare()
        rivers, delivery = (
            self._boundaries.begin_step(time, end, top),
            self._sources.delivery(time, end),
        )
        gains = delivery.gains()
        inflows, reports = np.zeros(len(work.boundary_data)), []
        for substep in range(2**top):
            starting, ending = (_trailing_zeros(n, top) for n in (substep, substep + 1))
            self._boundaries.set_rivers(substep, levels.at_boundary)
            if not self._run_stages(levels, starting, inputs, time + substep * dt, dt, inflows):
                return None
            due = levels.interfaces, len(levels.interfaces), ending, levels.corrections
            work.call("apply_flux_corrections", *due, self._result)
            spans = levels.spans.up_to(ending)
            work.call("finish_steps", *spans, self._result, dt, gains, len(gains), work.trial)
            delivery.drain(chosen, ending, dt)
            reports.append(self._reconstruct(levels, ending, inputs[0]))
            if not self._is_acceptable(reports[-1], dt):
                return None
        work.accept(reports[-1])
        counts = np.bincount(chosen, minlength=top + 1)
        return Step(
            end,
            self._volumes(rivers, inflows * dt * 2.0**levels.at_boundary, delivery),
            team.sum(int(counts @ 2 ** np.arange(top, -1, -1))),
            min(report.least_depth for report in reports),
            max(report.speed for report in reports),
        )

    def _run_stages(
        self,
        levels: _StepLevels,
        top: int,
        inputs: list[_StageInput],
        time: float,
        dt: float,
        inflows: np.ndarray,
    ) -> bool:
        """Runs the stages of a step in the levels up to `top`, and returns whether they succeed.

        It adds each boundary edge's mean flow in that step to `inflows`.
        """
        work, engine, boundaries = self._work, self._engine, self._boundaries
        earlier = start = inputs[0].state
        for number, (stage, (struct, state)) in enumerate(zip(self._stages, inputs, strict=True)):
            is_last = number + 1 == len(inputs)
            result = self._result if is_last else inputs[number + 1].state
            if stage.extrapolation:
                earlier, blended = work.spare, inputs[5].state  # the fifth of ten stages blends
                spans = levels.spans.up_to(top)
                work.call("extrapolate", *spans, start, blended, stage.extrapolation, earlier)
            work.boundary_data[:, INFLOW] = 0
            one_time = stage.start == 0 or not boundaries.vary_in_time
            for lowest, highest in [(0, top)] if one_time else [(k, k) for k in range(top + 1)]:
                boundaries.set_time(now := time + stage.start * dt * 2**lowest)
                spans = levels.spans.up_to(highest, lowest)
                blend = (earlier if stage.keep else state), stage.keep
                engine.sweep(struct, spans, state, now, stage.length * dt, *blend, result)
            inflows += stage.weight * work.boundary_data[:, INFLOW]
            interfaces = levels.interfaces, len(levels.interfaces)
            arguments = *interfaces, top, stage.weight * dt, engine.rusanov, levels.corrections
            work.sweeps.call("accumulate_flux_corrections", struct, *arguments)
            if is_last:
                break
            if not self._is_acceptable(self._reconstruct(levels, top, inputs[number + 1]), dt):
                return False
        return True

    def _reconstruct(self, levels: _StepLevels, top: int, target: _StageInput) -> Report:
        return self._work.reconstruct_spans(
            *target, levels.spans.up_to(top), (*levels.near.up_to(top), levels.at_vertices, top)
        )

    def _prepare(self) -> list[_StageInput]:
        """The stages' inputs. The first is the trial, which is set to the state."""
        work = self._work
        if self._result.shape != work.state.shape:
            more = len(self._stages) * (56 * work.modes + 48)  # bytes for each cell
            require_memory(work.forest.team, int(work.forest.offsets[-1]), work.degree, more)
            self._result, self._stores = rows(*work.state.shape), []
            self._stores = [(rows(*work.state.shape), work.new_store()) for _ in self._stages[1:]]
        work.coefficients(work.trial)[...] = work.coefficients(work.state)
        later = [_StageInput(work.struct_on(store), state) for state, store in self._stores]
        return [_StageInput(work.struct, work.trial), *later]


def _trailing_zeros(number: int, most: int) -> int:
    """Up to `most`: the highest level whose steps start or end at the substep `number`."""
    number |= 1 << most
    return (number & -number).bit_length() - 1
