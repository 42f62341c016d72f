"""Shallow water against the machine and against itself: size, memory, local steps and start-up.

    make bench
    scripts/in-env python benchmarks/one_core.py [sizes] [bandwidth] [harbour] [start]

The exit status is 1 if a target is missed.
"""

import resource
import statistics
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
from measuring import (
    QUIET,
    dam_break_at,
    output_of,
    report,
    report_balance,
    run_cases,
    run_samoa,
    use_one_core,
)

DEMOS = Path(__file__).resolve().parents[1] / "demos"
# What a step of degree 0 must read and write for each cell, if nothing comes twice from memory:
# the stage has 45 of the forest, 32 of traces, 8 of area and twice 24 of state; settling has 40 of
# state, 24 of ground and shape, 16 of wetness and 32 of traces.
BYTES_PER_STEP = 245
# The finest level, and the radius in m, for about 10⁴, 10⁵, 10⁶ and 10⁷ cells.
SIZES = (13, 150), (16, 350), (21, 370), (25, 318)


def nanoseconds(summary):
    return 1e9 * summary["seconds"] / summary["cell_updates"]


def rippled_dam_break(level, radius):
    """Circular bores, up to 100 finest cells apart, on a grid that is 8 levels deep."""
    gap = min(100 * 1000 / 2 ** (level / 2), radius / 4.5)
    rings = f"(sin({np.pi / gap:.4g}*hypot(x, y)) > 0)*(hypot(x, y) < {radius})"
    return [*dam_break_at(level - 8, level), "-sw_surface", rings]


def sizes(folder):
    print("Adaptive dam break at degree 0, 60 steps", flush=True)
    costs = []
    for size in SIZES:
        steps = "-samoa_max_steps", "60", "-samoa_end_time", "1000"
        summary = run_samoa(folder, *rippled_dam_break(*size), *steps, *QUIET)
        costs.append(nanoseconds(summary))
        report(f"ns per cell and step, at {summary['cells_max']:,} cells", round(costs[-1], 1))
    report("the last cost over the one before", round(costs[-1] / costs[-2], 2), most=1.5)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss  # of the largest process
    peak *= 1 if sys.platform == "darwin" else 1024
    report("the whole process's peak bytes a cell", round(peak / summary["cells_max"]), most=300)


def bandwidth(folder):
    print("Fixed grid of 8.4 million cells at degree 0", flush=True)
    a, b, c = np.ones((3, 2**25))
    laps = []
    for _ in range(5):
        start = perf_counter()
        np.add(a, b, out=c)
        laps.append(perf_counter() - start)
    machine = 3 * a.nbytes / min(laps) / 1e9
    del a, b, c
    summary = run_samoa(folder, *dam_break_at(22, 22), "-samoa_max_steps", "30", *QUIET)
    report("GB/s of NumPy's c = a + b", round(machine, 1))
    report("the sweeps' share of that", round(BYTES_PER_STEP / nanoseconds(summary) / machine, 2))


def harbour(folder):
    for degree in (1, 0):
        print(f"demos/harbour.opts at degree {degree}, local steps against global", flush=True)
        runs, gauges = [], []
        for local in "01":
            options = "-samoa_degree", str(degree), "-sw_local_steps", local, *QUIET
            runs.append(run_samoa(folder, "-options_file", DEMOS / "harbour.opts", *options))
            gauges.append(np.loadtxt(folder / "probes.csv", delimiter=",", skiprows=1)[:, 1:])
        misses = np.abs(gauges[1] - gauges[0]).max(axis=0) / np.ptp(gauges[0], axis=0)
        report("seconds with global steps", round(runs[0]["seconds"], 1))
        report("share of the time", round(runs[1]["seconds"] / runs[0]["seconds"], 3), most=0.5)
        report("share of the updates", round(runs[1]["cell_updates"] / runs[0]["cell_updates"], 3))
        report("worst gauge's difference (% of its range)", round(100 * misses.max(), 2), most=2)
        report_balance(runs[1])


def start(folder):
    """A run's first line comes after its first step, and an import's when it has ended."""

    def seconds_to_first_line(*arguments):
        begun = perf_counter()
        with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE) as process:
            line, seconds = process.stdout.readline(), perf_counter() - begun
            process.stdout.read()
        if process.returncode or not line:
            sys.exit(f"{arguments} failed")
        return seconds

    print("The first step, over the end of `import firedrake`", flush=True)
    cases = {
        "dam break, fixed at level 16": dam_break_at(16, 16),
        "dam break, levels 8 to 19": dam_break_at(8, 19),
        "demos/island.opts": ["-options_file", DEMOS / "island.opts"],
    }
    for name, options in cases.items():
        run = "-m", "samoa_fd", "shallow_water", *options, "-samoa_max_steps", "1", *QUIET
        run += "-samoa_output_dir", folder, "-samoa_overwrite"
        output_of(sys.executable, *run)  # warms the cache
        bare = "-c", "import firedrake; print(flush=True)"
        ratios = [seconds_to_first_line(*run) / seconds_to_first_line(*bare) for _ in range(5)]
        report(name, round(statistics.median(ratios), 2), most=1.5)


if __name__ == "__main__":
    use_one_core()
    run_cases([sizes, bandwidth, harbour, start], __doc__)
