"""Water floods on one core: SPE10's layer 85 against OPM Flow, and fronts in smooth rock.

    scripts/in-env python benchmarks/spe10.py [five_spot] [varying_rock] [line_drive]

The first two compare adaptive and uniform grids at equal error. The line drive needs OPM Flow:
Debian's libopm-simulators-bin. The exit status is 1 if a target is missed.
"""

import functools
import math
import os
import runpy
import shutil
import sys
from pathlib import Path
from statistics import median
from time import perf_counter, process_time

import numpy as np
from measuring import QUIET, output_of, report, run_cases, summary_of, use_one_core

from samoa_fd import SierpinskiGrid
from samoa_fd.plugins.porous_media import Fluids, PorousMedia, Rock, Well

DEMOS = Path(__file__).parents[1] / "demos"
DEMO = runpy.run_path(str(DEMOS / "spe10.py"))
REPEATS = 3
POINTS = np.random.default_rng(0).uniform(0, 200, (20_000, 2))
PRESSURE_TOLERANCES = 0.0125, 0.025, 0.05  # of which the uniform grid gets its best


def flood(permeability, viscosity, **options):
    """A quarter five-spot's CPU seconds, and its saturations after each quarter pore volume."""
    start, end, saturations = process_time(), 8e7, []
    model = PorousMedia(
        SierpinskiGrid.rectangle(1, 1, 200, 200),
        Rock(permeability=permeability, porosity=0.2, thickness=10),
        Fluids(viscosity=(1e-3, viscosity)),
        wells=[Well("in", 0, 0, "rate", 1e-3), Well("out", 200, 200, "pressure", 1e7)],
        end_time=end,
        **options,
    )
    for quarter in (1, 2, 3, 4):
        model.advance(quarter * end / 4)
        paused = process_time()
        saturations.append(model.probe(POINTS))
        start += process_time() - paused
    return process_time() - start, np.array(saturations)


def against_uniform(permeability, viscosity, targets):
    """Errors are mean differences in saturation from a run of degree 1 on level 16."""
    use_one_core()
    _, reference = flood(permeability, viscosity, degree=1, max_level=16, pressure_tolerance=0.01)

    @functools.cache
    def measured(**options):
        seconds, saturations = flood(permeability, viscosity, **options)
        error = abs(saturations - reference).mean()
        print(f"{options}: {seconds:.2f} s for an error of {error:.5f}", flush=True)
        return seconds, error

    for finest, target in targets.items():
        seconds, error = measured(max_level=finest)
        best = math.inf
        for tolerance in PRESSURE_TOLERANCES:
            runs = []
            for level in range(finest - 3, finest + 1):
                runs.append(measured(max_level=level, adapt_every=0, pressure_tolerance=tolerance))
                if runs[-1][1] <= error:
                    times, errors = np.log(runs[-2:]).T
                    best = min(best, math.exp(np.interp(-math.log(error), -errors, times)))
                if runs[-1][1] <= error or runs[-1][0] > best:
                    break
        if math.isinf(best):
            sys.exit(f"no uniform grid up to level {finest} is as accurate; add a tolerance")
        what = f"level {finest}: adaptive over uniform time at equal error"
        report(what, round(seconds / best, 2), most=target)


def five_spot(folder):
    print("The quarter five-spot of demos/five_spot.opts", flush=True)
    against_uniform(1e-13, 1e-3, {14: 0.5})


def varying_rock(folder):
    print("The same in smoothly varying rock, with oil four times as viscous", flush=True)
    against_uniform("1e-13*exp(sin(x/23)*cos(y/31))", 4e-3, {14: math.inf, 16: 0.5})


def run(folder):
    """Seconds of the line drive's whole process, and its figures against OPM Flow's curves."""
    start = perf_counter()
    summary_of(folder, "porous_media", "-options_file", str(DEMOS / "spe10.opts"), *QUIET)
    whole = perf_counter() - start
    return whole, DEMO["compare"](DEMO["curves"](folder / "production.csv"), DEMO["opm_flow"]())


def line_drive(folder):
    if not shutil.which("flow"):
        sys.exit("OPM Flow is missing; install Debian's libopm-simulators-bin")
    _, (oil, breakthrough, injected) = run(folder)  # it also compiles
    print("The adaptive run against OPM Flow's curves")
    report("greatest gap in oil at equal injection (%)", round(100 * oil, 2), -3, 3)
    report("volume at 5 % water cut, over its own", round(breakthrough, 3), 0.9, 1.1)
    report("volume at the end, over its own", round(injected, 3), 0.9, 1.3)

    ours = median(run(folder)[0] for _ in range(REPEATS))
    start = perf_counter()
    output_of(
        *("flow", Path(os.environ["SAMOA_FD_DATA"]) / "spe10" / "LAYER85.DATA"),
        *("--linear-solver=cpr_trueimpes", "--matrix-add-well-contributions=true"),
        *("--threads-per-process=1", f"--output-dir={folder}"),
    )
    theirs = perf_counter() - start
    report(
        f"whole process, {ours:.1f} s, over OPM Flow's {theirs:.0f}",
        round(ours / theirs, 3),
        most=0.5,
    )


if __name__ == "__main__":
    run_cases([five_spot, varying_rock, line_drive], __doc__)
