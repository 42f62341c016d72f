"""The adr plugin: how its error follows the tolerances, and what adapting saves.

    scripts/in-env python benchmarks/adr.py [clock] [oscillating] [front] [against_uniform]
        [against_finer_uniform]

The exit status is 1 if a target is missed.
"""

from pathlib import Path

from measuring import QUIET, report, run_cases, summary_of, use_one_core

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


def seconds_of(summary, *parts):
    return sum(summary["seconds"][part] for part in parts)


def at_equal_error(folder, percent, level, steps, tol_space, tol_time):
    """Times the clock at degree 2, adaptive and on the coarsest uniform grid that will do.

    The uniform run has the fewest fixed steps that reach the error, to 5 %, and the fastest linear
    solver that was found for it: one factorisation, whose factors are quick to apply.
    """
    print(f"The clock at degree 2, to an error of {percent} % of the solution's norm", flush=True)
    adaptive = "-adr_tol_space", tol_space, "-adr_tol_time", tol_time
    uniform = "-samoa_min_level", level, "-samoa_max_level", level, "-adr_time_step", 7 / steps
    uniform += "-pc_type", "lu", "-pc_factor_mat_solver_type", "petsc"
    uniform += "-pc_factor_mat_ordering_type", "qmd"
    use_one_core()
    run(folder, "clock", "-samoa_max_steps", 60)  # compiles
    results = {
        name: run(folder, "clock", *options)
        for name, options in (("adaptive", adaptive), (f"uniform level {level}", uniform))
    }
    for name, each in results.items():
        error = round(100 * each["error"] / each["norm"], 3)
        report(f"{name}, {each['steps']} steps: error (%)", error, most=percent)
        report("  seconds", round(seconds_of(each, "setup", "step", "adapt"), 2))
        report("  of those, estimating and adapting", round(seconds_of(each, "adapt"), 2))
    ours, theirs = results.values()
    counts = ours["unknown_updates"], theirs["unknown_updates"]
    what = "unknowns over all steps, {:,} over {:,}".format(*counts)
    report(what, round(counts[0] / counts[1], 3), most=0.2)
    spent, whole = (seconds_of(each, "setup", "step", "adapt") for each in (ours, theirs))
    report("time, adaptive over uniform", round(spent / whole, 2), most=0.5)
    without = whole - seconds_of(theirs, "adapt")
    report("  if the uniform run estimated no error", round(spent / without, 2))


def against_uniform(folder):
    at_equal_error(folder, 1, level=14, steps=150, tol_space=0.5, tol_time=1.6)


def against_finer_uniform(folder):
    at_equal_error(folder, 0.25, level=16, steps=305, tol_space=0.12, tol_time=0.8)


if __name__ == "__main__":
    run_cases([clock, oscillating, front, against_uniform, against_finer_uniform], __doc__)
