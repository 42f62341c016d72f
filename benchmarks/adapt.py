"""What adapting costs a Firedrake script on one core, against a uniform grid, deal.II and NGSolve.

    make bench-adapt
    scripts/in-env python benchmarks/adapt.py [warm_spot] [cycle] [l_shape] [memory]

NGSolve is installed in an environment of its own. deal.II runs if CMake finds it, as it does after
`apt-get install libdeal.ii-dev cmake`. The exit status is 1 if a target is missed.
"""

import json
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np
from measuring import cache_folder, output_of, python_with, report, run_cases, use_one_core

NGSOLVE_VERSION = "6.2.2608"
REPEATS = 3  # rounds, whose median counts
CASES = Path(__file__).resolve().parent / "adaptation"


def result_of(*command):
    return json.loads(output_of(*map(str, command)).splitlines()[-1])


def ours(script, *arguments):
    return result_of(sys.executable, CASES / script, *arguments)


def dealii_program():
    """The program, built once, or None without deal.II."""
    build = cache_folder() / "dealii-heat"
    if not shutil.which("cmake"):
        return None
    # The system's compilers and libraries, with which deal.II was built, and not Firedrake's.
    system = {"PATH": "/usr/local/bin:/usr/bin:/bin"}
    for step in (["--fresh", "-S", CASES, "-B", build], ["--build", build]):
        is_built = (build / "dealii_heat").exists()
        if (
            not is_built
            and subprocess.run(["cmake", *step], env=system, capture_output=True).returncode
        ):
            return None
    return build / "dealii_heat"


def warm_spot(_):
    dealii = dealii_program()
    for level, quarterings, tolerance, most in ((10, 5, 1e-3, 1), (13, 7, 1.25e-4, 0.4)):
        print(f"A warm spot at level {level}, adapted after each of 100 steps", flush=True)
        case = "warm_spot.py", "--level", level, "--tolerance", tolerance
        rounds = [(ours(*case), ours(*case, "--uniform")) for _ in range(REPEATS)]
        runs = dict(zip(("adaptive", "uniform"), zip(*rounds, strict=True), strict=True))
        if dealii:
            runs["deal.II"] = [result_of(dealii, quarterings, tolerance)]
        for name, each in runs.items():
            what = f"{name}: {each[0]['cells']:,.0f} cells, error {each[0]['l2']:.2e}; ms a step"
            report(what, round(statistics.median(run["ms_per_step"] for run in each), 1))
        ratio = statistics.median(a["ms_per_step"] / b["ms_per_step"] for a, b in rounds)
        report("adaptive over uniform", round(ratio, 2), most=most)
    if not dealii:
        print("deal.II was left out: CMake does not find it.")


def cycle(_):
    print("A cycle: the indicator, marks, grid, mesh and carry, in repeated solves", flush=True)
    for cells, most in ((2000, 6), (19_000, 3), (184_000, 3)):
        for degree in (1, 2):
            parts = ours("cycle.py", degree, cells, 8)["ms"]
            print("    ms:", ", ".join(f"{name} {ms:.1f}" for name, ms in parts.items()))
            solve, _ = parts.pop("repeated solve"), parts.pop("first solve")
            report(f"CG{degree}, {cells:,} cells", round(sum(parts.values()) / solve, 2), most=most)


def seconds_to(error, rows):
    """The time at which a loop passes an error, between two of its cycles."""
    errors, totals = (np.log([row[key] for row in rows[::-1]]) for key in ("error", "total"))
    return float(np.exp(np.interp(np.log(error), errors, totals, left=np.inf, right=np.nan)))


def l_shape(_):
    print("The L shape at degree 2: the whole adaptive loop, to an error in H¹", flush=True)
    python, case = (
        python_with("ngsolve", NGSOLVE_VERSION),
        ("--bisections", 2, "--unknowns", 950_000),
    )
    ours("l_shape.py", "--solver", "mg", "--unknowns", 20_000)  # compiles
    peer = result_of(python, "-I", CASES / "l_shape_ngsolve.py", "--solver", "multigrid", *case)
    own = ours("l_shape.py", "--solver", "mg", *case)
    for error, most in ((1e-4, 1), (3e-5, 0.6), (5e-6, 0.6)):
        theirs = seconds_to(error, peer["rows"])
        report(f"to {error:g}: NGSolve's seconds", round(theirs, 2))
        report("  ours over those", round(seconds_to(error, own["rows"]) / theirs, 2), most=most)


def memory(_):
    print("The peak memory over 3,000 cycles", flush=True)
    run = ours("cycle.py", 1, 2000, 3000)
    peaks = run["peak_megabytes"]
    for count in (1000, 2000, 3000):
        cells = max(run["cells"][:count])
        report(f"MB after {count:,}, with at most {cells:,} cells", round(peaks[count], 1))
    report("growth from 1,000 to 3,000 (%)", round(100 * (peaks[-1] / peaks[1000] - 1), 2), most=1)


if __name__ == "__main__":
    use_one_core()
    run_cases([warm_spot, cycle, l_shape, memory], __doc__)
