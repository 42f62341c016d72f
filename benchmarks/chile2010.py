"""The Chile tsunami of 2010 against the coarsest uniform grid that is as right at buoy 32412.

    scripts/in-env python benchmarks/chile2010.py

The exit status is 1 if a target is missed.
"""

import runpy
from pathlib import Path

import numpy as np
from measuring import QUIET, report, run_cases, summary_of

DEMOS = Path(__file__).parents[1] / "demos"
FIRST_CREST = runpy.run_path(str(DEMOS / "chile2010.py"))["first_crest"]
HEIGHTS, TIMES = (0.9 * 0.184, 1.1 * 0.184), (11_970 - 120, 11_970 + 120)


def run(folder, *options):
    """The crest's height and time, and the seconds of set-up, steps and adaptation."""
    options = "-options_file", DEMOS / "chile2010.opts", *QUIET, *options
    seconds = summary_of(folder, "shallow_water", *map(str, options))["seconds"]
    crest = FIRST_CREST(*np.loadtxt(folder / "probes.csv", delimiter=",", skiprows=1).T)
    return *crest, sum(seconds.values()) - seconds["output"]


def against_uniform(folder):
    for level in range(14, 19):
        uniform = "-samoa_min_level", level, "-samoa_max_level", level
        height, time, _ = run(folder, *uniform, "-samoa_end_time", TIMES[1] + 100)
        print(f"Uniform level {level}: {height:.4f} m at {time:,.0f} s", flush=True)
        if HEIGHTS[0] <= height <= HEIGHTS[1] and TIMES[0] <= time <= TIMES[1]:
            break
    (height, time, ours), (_, _, theirs) = run(folder), run(folder, *uniform)
    report("adaptive: the first crest (m)", round(height, 4), *HEIGHTS)
    report("its time (s)", round(time), *TIMES)
    what = f"{ours:.1f} s for nine hours, over level {level}'s {theirs:.1f}"
    report(what, round(ours / theirs, 3), most=1 / 3)


if __name__ == "__main__":
    run_cases([against_uniform], __doc__)
