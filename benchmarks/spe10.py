"""The line drive on SPE10's layer 85, against OPM Flow and our own uniform grids, on one core.

    scripts/in-env python benchmarks/spe10.py

It needs OPM Flow: Debian's libopm-simulators-bin. The exit status is 1 if a target is missed.
"""

import os
import runpy
import shutil
import sys
from pathlib import Path
from statistics import median
from time import perf_counter

from measuring import QUIET, output_of, report, run_cases, summary_of

DEMOS = Path(__file__).parents[1] / "demos"
DEMO = runpy.run_path(str(DEMOS / "spe10.py"))
REPEATS = 3


def run(folder, *options):
    """Seconds of the whole process and of all but Python's start and the output; the verdict."""
    options = "-options_file", DEMOS / "spe10.opts", *QUIET, *options
    start = perf_counter()
    summary = summary_of(folder, "porous_media", *map(str, options))
    whole, seconds = perf_counter() - start, summary["seconds"]
    figures = DEMO["compare"](DEMO["curves"](folder / "production.csv"), DEMO["opm_flow"]())
    return whole, sum(seconds.values()) - seconds["output"], figures


def line_drive(folder):
    if not shutil.which("flow"):
        sys.exit("OPM Flow is missing; install Debian's libopm-simulators-bin")
    _, _, (oil, breakthrough, injected) = run(folder)  # it also compiles
    print("The adaptive run against OPM Flow's curves")
    report("greatest gap in oil at equal injection (%)", round(100 * oil, 2), -3, 3)
    report("volume at 5 % water cut, over its own", round(breakthrough, 3), 0.9, 1.1)
    report("volume at the end, over its own", round(injected, 3), 0.9, 1.3)

    for level in range(8):
        uniform = "-samoa_min_level", level, "-samoa_max_level", level
        _, _, (oil, breakthrough, injected) = run(folder, *uniform)
        print(f"Uniform level {level}: {oil:+.1%}, {breakthrough:.3f}, {injected:.3f}", flush=True)
        if abs(oil) <= 0.03 and abs(breakthrough - 1) <= 0.1 and 0.9 <= injected <= 1.3:
            break
    pairs = [(run(folder), run(folder, *uniform)) for _ in range(REPEATS)]
    report("adaptive: seconds of set-up and steps", round(median(a[1] for a, _ in pairs), 2))
    gain = median(b[1] / a[1] for a, b in pairs)
    report(f"its speed over uniform level {level}'s", round(gain, 2), least=1.5)

    start = perf_counter()
    output_of(
        *("flow", Path(os.environ["SAMOA_FD_DATA"]) / "spe10" / "LAYER85.DATA"),
        *("--linear-solver=cpr_trueimpes", "--matrix-add-well-contributions=true"),
        *("--threads-per-process=1", f"--output-dir={folder}"),
    )
    theirs, ours = perf_counter() - start, median(a[0] for a, _ in pairs)
    report(
        f"whole process, {ours:.1f} s, over OPM Flow's {theirs:.0f}",
        round(ours / theirs, 3),
        most=0.5,
    )


if __name__ == "__main__":
    run_cases([line_drive], __doc__)
