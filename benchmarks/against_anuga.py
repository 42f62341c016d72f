"""Times samoa-fd and ANUGA in turn on one core, and holds the results against our targets.

    make bench
    scripts/in-env python benchmarks/against_anuga.py [dam_break] [monai] [rain]

The exit status is 1 if a target is missed.
"""

import itertools
import json
import runpy
import statistics
import sys
from pathlib import Path
from time import perf_counter

import meshio
import numpy as np
from measuring import (
    QUIET,
    dam_break_at,
    output_of,
    python_with,
    report,
    report_balance,
    run_cases,
    run_samoa,
    use_one_core,
)

ANUGA_VERSION = "4.2.0"
REPEATS = 3  # of the short runs, whose median counts
HILLSIDE = {"length": 800, "width": 200, "slope": 0.05, "manning": 0.1, "rain": 1e-5}  # SI units
HILLSIDE |= {"interval": 100, "end": 6000}
HERE = Path(__file__).resolve().parent


def run_anuga(folder, *case):
    output = output_of(
        python_with("anuga", ANUGA_VERSION), "-I", HERE / "anuga_cases.py", *case, cwd=folder
    )
    return json.loads(output.splitlines()[-1])


def finest_surface(folder, level):
    """The last snapshot's surface on the uniform grid of a level, and the snapshot's levels."""
    cells = meshio.read(folder / "solution_00000.vtu").cell_data
    levels = cells["level"][0]
    return np.repeat(cells["surface"][0], 2 ** (level - levels)), levels


def dam_break(folder):
    def speed(result):
        return result["cell_updates"] / result["seconds"]

    print("Dam break, in cell updates a second", flush=True)
    rounds = []
    for _ in range(REPEATS):
        first, second = (speed(run_anuga(folder, "dam_break", name)) for name in ("DE0", "DE1"))
        fixed, linear = (run_samoa(folder, *dam_break_at(16, 16, k), *QUIET) for k in (0, 1))
        adaptive = run_samoa(folder / "adaptive", *dam_break_at(8, 19), "-samoa_adapt_every", "1")
        ratios = speed(fixed) / first, speed(adaptive) / first, speed(linear) / second
        rounds.append([first / 1e6, second / 1e6, *ratios])
    medians = [round(statistics.median(each), 2) for each in zip(*rounds, strict=True)]
    report("ANUGA's DE0 (millions)", medians[0])
    report("ANUGA's DE1 (millions)", medians[1])
    report("degree 0 over DE0, fixed at level 16", medians[2], least=12)
    report("degree 0 over DE0, adapting at every step", medians[3], least=4)
    report("degree 1 over DE1, fixed at level 16", medians[4], least=3)

    run_samoa(folder / "uniform", *dam_break_at(19, 19))
    surface, reached = finest_surface(folder / "adaptive", 19)
    reference, _ = finest_surface(folder / "uniform", 19)
    difference = np.abs(surface - reference).sum() / np.abs(reference).sum()
    report("finest level", reached.max(), least=19)
    report("most cells", adaptive["cells_max"], most=300_000)
    report("L1 difference from uniform level 19 (%)", round(100 * difference, 3), most=2)
    report_balance(adaptive)


def monai(folder):
    demo = runpy.run_path(str(HERE.parent / "demos" / "monai.py"))
    if not demo["FOLDER"].is_dir():
        sys.exit("The Monai data are missing. `samoa-fd fetch monai_valley` gets them.")
    print("Monai valley, against ANUGA's DE0", flush=True)
    peer = run_anuga(folder, "monai", demo["FOLDER"])
    ours = run_samoa(folder, "-options_file", HERE.parent / "demos" / "monai.opts")
    gauges = np.loadtxt(folder / "probes.csv", delimiter=",", skiprows=1)[:, 1:]
    errors, peaks = demo["compare"](100 * gauges)
    peer_errors, _ = demo["compare"](100 * np.array([readings for _, readings in peer["rows"]]))
    report("ANUGA's seconds", round(peer["seconds"], 1))
    report("our seconds over ANUGA's", round(ours["seconds"] / peer["seconds"], 3), most=0.1)
    for index, gauge in enumerate(demo["GAUGES"]):
        report(f"gauge {gauge}: ANUGA's RMS error (cm)", round(peer_errors[index], 3))
        report(f"gauge {gauge}: our RMS error (cm)", round(errors[index], 3), most=0.45)
        report(f"gauge {gauge}: our peak over the measured", round(peaks[index], 3), 0.9, 1.1)
    report("run-up (m)", round(ours["runup"], 4), 0.08, 0.10)
    report_balance(ours)


def hydrograph_error(times, volumes):
    """The RMS error of the hillside's outflow against the kinematic wave's, in % of its peak."""
    rain, length, width = (HILLSIDE[name] for name in ("rain", "length", "width"))
    deepest = (rain * length * HILLSIDE["manning"] / HILLSIDE["slope"] ** 0.5) ** 0.6
    outflow = 1 - np.diff(volumes) / np.diff(times) / (rain * length * width)
    exact = np.minimum((rain * np.convolve(times, [0.5, 0.5], "valid") / deepest) ** (5 / 3), 1)
    return 100 * np.sqrt(np.mean((outflow - exact) ** 2))


def our_rain(level):
    import samoa_fd as sfd
    from samoa_fd.plugins.shallow_water import ShallowWater

    length, width = HILLSIDE["length"], HILLSIDE["width"]
    water = ShallowWater(
        sfd.SierpinskiGrid.rectangle(length // width, 1, length, width),
        bed=f"{HILLSIDE['slope']}*({length} - x)",
        manning=HILLSIDE["manning"],
        rain=HILLSIDE["rain"],
        boundaries={2: "outflow"},
        max_level=level,
    )
    times, volumes = np.arange(0, HILLSIDE["end"] + 1, HILLSIDE["interval"]), []
    start = perf_counter()
    for time in times:
        water.advance(time)
        volumes.append(water.mass())
    return hydrograph_error(times, volumes), perf_counter() - start


def rain(folder):
    print("Rain on a hillside: seconds, and the hydrograph's error in % of its peak", flush=True)
    ours, ratios = {level: our_rain(level) for level in (0, 2, 4, 6)}, []
    for level, (error, seconds) in ours.items():
        report(f"level {level}: error {error:.2f}", round(seconds, 3))
    for algorithm, blocks in itertools.product(("DE0", "DE1"), (4, 8, 16)):
        peer = run_anuga(folder, "rain", algorithm, str(blocks), json.dumps(HILLSIDE))
        error = hydrograph_error(*np.transpose(peer["rows"]))
        what = f"ANUGA's {algorithm}, {peer['cells']:,} cells: error {error:.2f}"
        report(what, round(peer["seconds"], 2))
        soonest = min((s for e, s in ours.values() if e <= error), default=np.inf)
        ratios.append(peer["seconds"] / soonest)
    report("ANUGA's seconds over ours to its error, at the least", round(min(ratios), 1), least=5)


if __name__ == "__main__":
    use_one_core()
    run_cases([dam_break, monai, rain], __doc__)
