"""Two ranks against one: speed, memory, and the cost of dry cells.

    scripts/in-env python benchmarks/two_ranks.py [speed] [memory] [dry_land] [synchronisations]

The exit status is 1 if a target is missed.
"""

from statistics import median

from measuring import QUIET, dam_break_at, output_of, python_on, report, run_cases, run_samoa

REPEATS = 5
PEAK = """
import resource, sys
import firedrake
if sys.argv[1:]:
    from samoa_fd.cli._cli import main
    assert main() == 0
peak = max(firedrake.COMM_WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
if firedrake.COMM_WORLD.rank == 0:
    print(1024 * peak)
"""


def speed(folder):
    print("Dam break at levels 18 to 20, adapting at every step", flush=True)
    options = *dam_break_at(18, 20), "-samoa_adapt_every", "1", *QUIET
    pairs = [[run_samoa(folder, *options, ranks=n) for n in (1, 2)] for _ in range(REPEATS)]
    gains = sorted(one["seconds"] / two["seconds"] for one, two in pairs)
    one, two = pairs[-1]
    report("seconds on one rank", round(median(pair[0]["seconds"] for pair in pairs), 1))
    report(f"speed-up ({gains[0]:.2f} to {gains[-1]:.2f})", round(median(gains), 2), least=1.6)
    report("same grid at the end", one["grid_checksum"] == two["grid_checksum"], least=1)
    # The centred wave loads both halves alike, so only one off the centre calls for balancing.
    aside = run_samoa(
        folder, *options, "-sw_surface", "10*(hypot(x - 200, y + 200) < 100)", ranks=2
    )
    report("off centre: balancings", aside["balancing"]["count"], least=1)
    report(
        "imbalance after them (%)", round(100 * aside["balancing"]["imbalance_after"], 2), most=2
    )


def memory(folder):
    def peak(ranks, *arguments):
        return int(output_of(*python_on(ranks), "-c", PEAK, *arguments).split()[-1])

    print("Peak memory of a rank, less an idle Firedrake's, at levels 21 to 23", flush=True)
    idle = {ranks: peak(ranks) for ranks in (1, 2)}
    run = "shallow_water", *dam_break_at(21, 23), "-samoa_max_steps", "12", "-samoa_overwrite"
    cases = {
        "degree 0, flat bed": [],
        "degree 1, wavy bed": ["-samoa_degree", "1", "-sw_bed", "sin(x/50)*cos(y/70) - 10"],
    }
    for name, options in cases.items():
        one, two = (peak(n, *run, *options, "-samoa_output_dir", folder) - idle[n] for n in (1, 2))
        report(f"{name}: GB on one rank", round(one / 1e9, 2))
        report("on two, over that", round(two / one, 3), most=0.6)


def dry_land(folder):
    print("The dam break at level 17, and the same basin dry", flush=True)
    (folder / "probe.csv").write_text("middle,0,0\n")  # its rows keep the dry run's steps short
    for degree in "01":
        options = *dam_break_at(17, 17), "-samoa_degree", degree, "-samoa_max_steps", "100", *QUIET
        options += "-samoa_probes", folder / "probe.csv", "-samoa_probe_interval", "0.01"
        costs = []
        for _ in range(3):
            runs = [run_samoa(folder, *options, *bed) for bed in ([], ["-sw_bed", "30"])]
            wet, dry = (run["seconds"] / run["steps"] for run in runs)
            costs.append(dry / wet)
        report(f"degree {degree}: a dry cell's time over a wet one's", round(median(costs), 2))


def synchronisations(folder):
    print("Whole runs on two ranks: seconds over those of staggered", flush=True)
    for level, steps in ((13, 4000), (19, 100)):
        options = (
            *dam_break_at(level, level),
            "-samoa_degree",
            "1",
            "-samoa_end_time",
            "1e9",
            *QUIET,
        )
        options += "-samoa_max_steps", str(steps)
        names = "staggered", "concurrent", "pipelined"
        rounds = [
            [run_samoa(folder, *options, "-samoa_sync", name, ranks=2)["seconds"] for name in names]
            for _ in range(REPEATS)
        ]
        for index, name in enumerate(names[1:], 1):
            ratio = median(seconds[index] / seconds[0] for seconds in rounds)
            report(f"{2 ** (level + 1):,} cells, {name}", round(ratio, 2))


if __name__ == "__main__":
    run_cases([speed, memory, dry_land, synchronisations], __doc__)
