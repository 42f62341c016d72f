"""`samoa-fd check PLUGIN [options]`: whether a plugin keeps what it declares."""

from __future__ import annotations

import json
import math
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError, SimulationError
from samoa_fd.run import _folder
from samoa_fd.run._imports import private_uses
from samoa_fd.run._simulation import Plugin

Verdict = tuple[str, bool | None, str]  # the part, whether it passed (None: skipped), the figure

_NOISE = 1e-10  # of the main field: a field that stays below this share holds only rounding
_PATIENCE, _SLOWER = 300.0, 20  # a run hangs after these seconds and this many first runs' time
_NO_LIMIT = 10**15


def check(name: str, plugin: Plugin, module: str, words: Sequence[str]) -> None:
    """Prints a line for each part, and raises a SimulationError if any fails."""
    options = [*shlex.split(plugin.example), *words]
    if not options:
        raise InputError(f"{name} declares no example; give the options of a small run")
    failed = []
    with tempfile.TemporaryDirectory(prefix="samoa-check-") as folder:
        for part, passed, figure in _verdicts(plugin, module, _Runs(name, Path(folder)), options):
            word = {True: "ok", False: "FAILED", None: "skipped"}[passed]
            print(f"{word:8}{part:19} {figure}", flush=True)
            failed += [part] * (passed is False)
    if failed:
        raise SimulationError(f"{name} fails the check: {', '.join(failed)}")


@dataclass(frozen=True)
class _Result:
    folder: Path
    error: str = ""  # why there is none
    status: int = 0

    @property
    def summary(self) -> dict[str, Any]:
        return dict(json.loads((self.folder / _folder.SUMMARY).read_text()))

    def fields(self) -> list[tuple[str, np.ndarray]]:
        """The main field at the points, then each field of the snapshot."""
        with np.load(self.folder.with_suffix(".npz")) as file:
            return [(str(name), file[f"arr_{index}"]) for index, name in enumerate(file["names"])]


class _Runs:
    """Each run has processes of its own, as a user's would."""

    def __init__(self, name: str, folder: Path) -> None:
        self._name, self._folder, self._count = name, folder, 0
        self._patience: float | None = None

    def start(self, ranks: int, *options: object) -> _Result:
        self._count += 1
        folder, began = self._folder / f"run-{self._count}", time.monotonic()
        launcher = [*shlex.split(os.environ.get("SAMOA_FD_MPIEXEC", "mpiexec")), "-n", ranks]
        command = [
            *(launcher if ranks > 1 else ()),
            *(sys.executable, "-P", "-m", "samoa_fd.run._sample"),
            *(folder.with_suffix(".npz"), self._folder / "points.npy", self._name, *options),
            *("-samoa_output_dir", folder, "-samoa_output_interval", 0),
        ]
        status, said = self._wait_for(list(map(str, command)))
        self._patience = self._patience or _PATIENCE + _SLOWER * (time.monotonic() - began)
        if not status and not folder.with_suffix(".npz").exists():
            status, said = 1, "the run left before its end"
        return _Result(folder, (said or f"exit status {status}") if status else "", status)

    def _wait_for(self, command: list[str]) -> tuple[int, str]:
        with tempfile.TemporaryFile("w+", errors="replace") as log:
            try:
                # os.environ lacks what MPI has set since the start, which would mislead mpiexec.
                process = subprocess.Popen(
                    command, env=os.environ, stdin=subprocess.DEVNULL, stdout=log, stderr=log
                )
            except OSError as error:
                return 1, f"{command[0]}: {error.strerror}; set SAMOA_FD_MPIEXEC to MPI's launcher"
            try:
                status = process.wait(self._patience)
            except subprocess.TimeoutExpired:
                return 1, f"it hangs, or takes over {self._patience:.0f} s"
            finally:
                process.terminate()
                process.wait()
            log.seek(0)
            before, label, message = log.read().partition("samoa-fd: error: ")
        return status, (message.partition("\n-----")[0] if label else before).strip()


def _verdicts(plugin: Plugin, module: str, runs: _Runs, options: list[str]) -> Iterator[Verdict]:
    uses, files = private_uses(module)
    figure = f"{len(uses)} private names of samoa_fd in {files} file{'s' * (files != 1)}"
    yield "imports", not uses, "\n    ".join([figure, *uses])

    whole = runs.start(1, *options)
    if whole.status == 2:
        raise InputError(whole.error)
    if whole.error:
        yield "run", False, whole.error
        return
    summary = whole.summary
    if (steps := summary["steps"]) < 2:
        raise InputError("the run has too few steps to restart from its middle; let it take two")
    yield "run", True, f"{steps:,} steps on up to {summary['cells_max']:,} cells"

    others = {}
    half = runs.start(1, *options, "-samoa_max_steps", steps // 2)
    end, most = (summary["options"][f"samoa_{each}"] for each in ("end_time", "max_steps"))
    restart = ["-samoa_restart", half.folder, "-samoa_max_steps", most or _NO_LIMIT]
    restart += [] if end is None else ["-samoa_end_time", end]
    for part, ranks in (("restart", 1), ("2 ranks", 2), ("restart on 2 ranks", 2)):
        if ranks > 1 and not plugin.parallel:
            yield part, None, "the plugin does not declare parallel=True"
            continue
        if part == "2 ranks":
            others[part] = runs.start(ranks, *options)
        elif half.error:
            others[part] = half
        elif not _folder.checkpoints_in(half.folder):
            others[part] = _Result(half.folder, "it has no export_state, and so no checkpoints")
        else:
            others[part] = runs.start(ranks, *restart)
        yield part, *_agreement(whole, others[part], plugin.rank_tolerance)

    summaries = [each.summary for each in (whole, *others.values()) if not each.error]
    for quantity, tolerance in plugin.conserved.items():
        yield f"balance of {quantity}", *_balance(summaries, quantity, tolerance)
    if not plugin.conserved:
        yield "balance", None, "the plugin declares nothing conserved"


def _agreement(whole: _Result, other: _Result, tolerance: float) -> tuple[bool, str]:
    """On one grid all fields of the snapshot count, and on two the main field only."""
    if other.error:
        return False, other.error
    first, second = whole.summary, other.summary
    is_one_grid = first["grid_checksum"] == second["grid_checksum"]
    ours, theirs = whole.fields(), other.fields()
    floor = _NOISE * _size(ours[0][1])
    gaps = {"the time": _gap(np.array(first["end_time"]), np.array(second["end_time"]), 0)}
    for index, (name, values) in enumerate(ours if is_one_grid else ours[:1]):
        gap = _gap(values, theirs[index][1], floor) if index < len(theirs) else math.inf
        gaps[name] = max(gap, gaps.get(name, 0))
    worst = max(gaps, key=lambda name: gaps[name])
    where = f" in {worst}" * bool(gaps[worst]) + ", on another grid" * (not is_one_grid)
    return gaps[worst] <= tolerance, f"differs by {gaps[worst]:.1e}{where} (at most {tolerance:g})"


def _size(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _gap(a: np.ndarray, b: np.ndarray, floor: float) -> float:
    """The greatest difference over the greatest value. Blanks must lie at the same places."""
    finite, size = np.isfinite(a), max(_size(a), _size(b))
    if not np.array_equal(finite, np.isfinite(b)) or (a.size and not finite.any()):
        return math.inf
    return _size(a[finite] - b[finite]) / size if size > floor else 0.0


def _balance(summaries: list[dict[str, Any]], quantity: str, tolerance: float) -> tuple[bool, str]:
    """The worst of all runs."""
    errors = []
    for summary in summaries:
        try:
            entry = summary[quantity]
            initial, final = float(entry["initial"]), float(entry["final"])
            error = abs(final - initial - entry.get("inflow", 0.0))
            scale = max(abs(initial), abs(final), entry.get("scale", 0.0))
        except (KeyError, TypeError, ValueError):
            return False, f"the summary has no entry '{quantity}' with 'initial' and 'final'"
        errors.append(error / scale if scale else math.inf if error else 0.0)
    worst = float(np.max(errors))
    return worst <= tolerance, f"is off by {worst:.1e} (at most {tolerance:g})"
