"""`samoa-fd check PLUGIN [options]`: tests a plugin's imports, restarts, ranks and balances."""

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
from samoa_fd.cli._imports import private_uses
from samoa_fd.run import _folder
from samoa_fd.run._simulation import Plugin

Verdict = tuple[str, bool | None, str]  # the part, whether it passed (None: skipped), the figure

# A field that stays below this fraction of the main field is round-off, and is not compared.
_ROUND_OFF = 1e-10
# A run is taken to hang after this many seconds plus this multiple of the first run's time.
_TIMEOUT_SECONDS, _TIMEOUT_FACTOR = 300.0, 20
_UNLIMITED_STEPS = 10**15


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
    error: str = ""  # why the run failed, or empty if it did not
    status: int = 0

    @property
    def summary(self) -> dict[str, Any]:
        return dict(json.loads((self.folder / _folder.SUMMARY).read_text()))

    def fields(self) -> list[tuple[str, np.ndarray]]:
        """The main field at the points, then each field of the snapshot."""
        with np.load(self.folder.with_suffix(".npz")) as file:
            return [(str(name), file[f"arr_{index}"]) for index, name in enumerate(file["names"])]


class _Runs:
    """Starts the check's runs, each in new processes, as a user would."""

    def __init__(self, name: str, folder: Path) -> None:
        self._name, self._folder, self._count = name, folder, 0
        self._timeout: float | None = None

    def start(self, ranks: int, *options: object) -> _Result:
        self._count += 1
        folder, began = self._folder / f"run-{self._count}", time.monotonic()
        launcher = [*shlex.split(os.environ.get("SAMOA_FD_MPIEXEC", "mpiexec")), "-n", ranks]
        command = [
            *(launcher if ranks > 1 else ()),
            *(sys.executable, "-P", "-m", "samoa_fd.cli._sample"),
            *(folder.with_suffix(".npz"), self._folder / "points.npy", self._name, *options),
            *("-samoa_output_dir", folder, "-samoa_output_interval", 0),
        ]
        status, message = self._wait_for(list(map(str, command)))
        seconds = time.monotonic() - began
        self._timeout = self._timeout or _TIMEOUT_SECONDS + _TIMEOUT_FACTOR * seconds
        if not status and not folder.with_suffix(".npz").exists():
            status, message = 1, "the run exited with status 0 before it reached its end"
        return _Result(folder, (message or f"exit status {status}") if status else "", status)

    def _wait_for(self, command: list[str]) -> tuple[int, str]:
        """Runs a command, and returns its exit status and its error message or other output."""
        with tempfile.TemporaryFile("w+", errors="replace") as log:
            try:
                # MPI has added variables to this process's environment, which would mislead a
                # new mpiexec. os.environ was copied before that, and does not have them.
                process = subprocess.Popen(
                    command, env=os.environ, stdin=subprocess.DEVNULL, stdout=log, stderr=log
                )
            except OSError as error:
                return 1, (
                    f"{command[0]} cannot be started ({error.strerror}); set SAMOA_FD_MPIEXEC to "
                    "MPI's launcher"
                )
            try:
                status = process.wait(self._timeout)
            except subprocess.TimeoutExpired:
                return 1, f"the run had not ended after {self._timeout:.0f} s, so it seems to hang"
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

    reference = runs.start(1, *options)
    if reference.status == 2:
        raise InputError(reference.error)
    if reference.error:
        yield "run", False, reference.error
        return
    summary = reference.summary
    if (steps := summary["steps"]) < 2:
        raise InputError(
            f"the run has too few steps ({steps}) to restart from its middle; give options with "
            "which it takes 2 or more"
        )
    yield "run", True, f"{steps:,} steps on up to {summary['cells_max']:,} cells"

    others = {}
    half = runs.start(1, *options, "-samoa_max_steps", steps // 2)
    end, most = (summary["options"][f"samoa_{each}"] for each in ("end_time", "max_steps"))
    restart = ["-samoa_restart", half.folder, "-samoa_max_steps", most or _UNLIMITED_STEPS]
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
            others[part] = _Result(half.folder, "it writes no checkpoints; define export_state")
        else:
            others[part] = runs.start(ranks, *restart)
        yield part, *_agreement(reference, others[part], plugin.rank_tolerance)

    summaries = [each.summary for each in (reference, *others.values()) if not each.error]
    for quantity, tolerance in plugin.conserved.items():
        yield f"balance of {quantity}", *_conservation(summaries, quantity, tolerance)
    if not plugin.conserved:
        yield "balance", None, "the plugin declares nothing conserved"


def _agreement(reference: _Result, other: _Result, tolerance: float) -> tuple[bool, str]:
    """Whether a run ends as the reference run did, and the greatest difference as text.

    If both end on the same grid, all fields of the snapshot are compared. Otherwise only the main
    field is, at the sample points.
    """
    if other.error:
        return False, other.error
    first, second = reference.summary, other.summary
    same_grid = first["grid_checksum"] == second["grid_checksum"]
    ours, theirs = reference.fields(), other.fields()
    floor = _ROUND_OFF * _max_norm(ours[0][1])
    times = np.array(first["end_time"]), np.array(second["end_time"])
    differences = {"the time": _relative_difference(*times, 0)}
    for index, (name, values) in enumerate(ours if same_grid else ours[:1]):
        difference = math.inf
        if index < len(theirs):
            difference = _relative_difference(values, theirs[index][1], floor)
        differences[name] = max(difference, differences.get(name, 0))
    worst = max(differences, key=lambda name: differences[name])
    where = f" in {worst}" * bool(differences[worst]) + ", on another grid" * (not same_grid)
    figure = f"differs by {differences[worst]:.1e}{where} (at most {tolerance:g})"
    return differences[worst] <= tolerance, figure


def _max_norm(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _relative_difference(a: np.ndarray, b: np.ndarray, floor: float) -> float:
    """The greatest difference over the greatest absolute value, or 0 if that is within `floor`.

    It is infinite unless both arrays are finite at the same places, and there are such places.
    """
    finite, size = np.isfinite(a), max(_max_norm(a), _max_norm(b))
    if not np.array_equal(finite, np.isfinite(b)) or (a.size and not finite.any()):
        return math.inf
    return _max_norm(a[finite] - b[finite]) / size if size > floor else 0.0


def _conservation(
    summaries: list[dict[str, Any]], quantity: str, tolerance: float
) -> tuple[bool, str]:
    """Whether a quantity is conserved in all runs, and the worst relative error as text."""
    errors = []
    for summary in summaries:
        try:
            entry = summary[quantity]
            initial, final = float(entry["initial"]), float(entry["final"])
            error = abs(final - initial - entry.get("inflow", 0.0))
            scale = max(abs(initial), abs(final), entry.get("scale", 0.0))
        except (KeyError, TypeError, ValueError):
            return False, (
                f"the summary has no entry '{quantity}' with 'initial' and 'final'; return one "
                "from the simulation's summary method"
            )
        errors.append(error / scale if scale else math.inf if error else 0.0)
    worst = float(np.max(errors))
    return worst <= tolerance, f"is off by {worst:.1e} (at most {tolerance:g})"
