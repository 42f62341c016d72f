"""The adr plugin: how its error follows the tolerances, and what adapting saves.

    scripts/in-env python benchmarks/adr.py [clock] [oscillating] [front] [against_uniform]

The exit status is 1 if a target is missed.
"""

from pathlib import Path

from measuring import QUIET, report, run_cases, summary_of

DEMOS = Path(__file__).parents[1] / "demos"


def run(folder, demo, *options):
    options = "-options_file", DEMOS / f"{demo}.opts", *QUIET, *options
    return summary_of(folder, "adr", *map(str, options))


def quartered(folder, demo, degree, space, time):
    print(f"{demo} at degree {degree}: tolerances {space} and {time}, then a quarter", flush=True)
    loose, tight = (
        run(folder, demo, "-samoa_degree", degree, "-adr_tol_space", a, "-adr_tol_time", b)
        for a, b in ((space, time), (space / 4, time / 4))
    )
    gain = loose["error"] / tight["error"]
    report(f"error {loose['error']:.3g} over {tight['error']:.3g}", round(gain, 2), 2, 10)
    before, after = (each["estimate"] / each["error"] for each in (loose, tight))
    moved = round(max(before / after, after / before), 2)
    report(f"estimate over error, {before:.3g} then {after:.3g}, moves by", moved, most=3)
    report("warnings", len(loose["warnings"] + tight["warnings"]), most=0)


def clock(folder):
    for degree in (1, 2, 3):
        quartered(folder, "clock", degree, 3, 3)


def oscillating(folder):
    quartered(folder, "oscillating", 2, 4, 4)


def front(folder):
    quartered(folder, "burgers_front", 2, 0.016, 0.016)


def against_uniform(folder):
    print("The clock at degree 2, to an error of 1 % of the solution's norm", flush=True)
    run(folder, "clock", "-samoa_max_steps", 30)  # compiles
    adaptive = run(folder, "clock")
    report("adaptive: error (%)", round(100 * adaptive["error"] / adaptive["norm"], 2), most=1)
    for level in range(12, 20):
        uniform = run(folder, "clock", "-samoa_min_level", level, "-samoa_max_level", level)
        error = 100 * uniform["error"] / uniform["norm"]
        report(f"uniform level {level}, {uniform['steps']} steps: error (%)", round(error, 2))
        if error <= 1:
            break
    counts = adaptive["unknown_updates"], uniform["unknown_updates"]
    what = "unknowns over all steps, {:,} over {:,}".format(*counts)
    report(what, round(counts[0] / counts[1], 3), most=0.2)
    for name, each in (("adaptive", adaptive), ("uniform", uniform)):
        step, adapt = each["seconds"]["step"], each["seconds"]["adapt"]
        report(f"{name}: seconds", round(step + adapt, 1))
        report("  share of estimating and adapting (%)", round(100 * adapt / (step + adapt)))


if __name__ == "__main__":
    run_cases([clock, oscillating, front, against_uniform], __doc__)
