"""What the benchmarks share: runs in processes of their own, and figures held against targets."""

import json
import math
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

QUIET = "-samoa_output_interval", "0"  # no snapshots or pictures

_missed = []


def dam_break_at(least, most, degree=0):
    """The options of the dam break between two levels."""
    return [
        *("-samoa_box", "-500,500,-500,500", "-samoa_roots", "1,1", "-samoa_end_time", "8"),
        *("-sw_bed", "-10", "-sw_surface", "where(hypot(x, y) < 100, 10, 0)"),
        *("-samoa_min_level", str(least), "-samoa_max_level", str(most)),
        *("-samoa_degree", str(degree)),
    ]


def output_of(*command, cwd=None):
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=cwd, env=one_thread, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stderr[-3000:]}")
    return done.stdout


def cache_folder():
    return Path(os.environ.get("SAMOA_FD_CACHE") or Path.home() / ".cache" / "samoa-fd")


def python_with(package, version):
    """Installs another code in an environment of its own, once, and returns its interpreter."""
    folder = cache_folder() / f"{package}-{version}"
    python = folder / "bin" / "python"
    if not (folder / "ready").exists():
        print(f"Installing {package} {version} in {folder}", flush=True)
        venv.create(folder, with_pip=True, clear=True)
        output_of(python, "-I", "-m", "pip", "install", "numpy", f"{package}=={version}")
        (folder / "ready").touch()
    return python


def python_on(ranks):
    return ["mpiexec", "-n", str(ranks), sys.executable] if ranks else [sys.executable]


def summary_of(folder, plugin, *options, ranks=None):
    command = *python_on(ranks), "-m", "samoa_fd", plugin
    output_of(*command, *options, "-samoa_output_dir", folder, "-samoa_overwrite")
    return json.loads((folder / "summary.json").read_text())


def run_samoa(folder, *options, ranks=None):
    """The summary of shallow water, in which `seconds` are those of stepping and adapting."""
    summary = summary_of(folder, "shallow_water", *options, ranks=ranks)
    summary["seconds"] = summary["seconds"]["step"] + summary["seconds"]["adapt"]
    return summary


def report(what, value, least=-math.inf, most=math.inf):
    limits = (("at least", least), ("at most", most))
    bounds = [f"{word} {bound:g}" for word, bound in limits if math.isfinite(bound)]
    verdict = "" if least <= value <= most else "  MISSED"
    print(f"  {what:<52}{value:>10.6g}   {', '.join(bounds)}{verdict}", flush=True)
    if verdict:
        _missed.append(what)


def report_balance(summary):
    mass = summary["mass"]
    error = abs(mass["final"] - mass["initial"] - mass["inflow"])
    relative = float(f"{error / max(mass['initial'], mass['final']):.1e}")
    report("volume's imbalance", relative, most=1e-12)
    report("least depth (m)", round(summary["min_depth"], 3), least=0)


def use_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def run_cases(functions, usage):
    """Runs those that the command line names, or all. The exit status is 1 if one misses."""
    cases = {function.__name__: function for function in functions}
    names = sys.argv[1:] or list(cases)
    if not set(names) <= set(cases):
        sys.exit(usage)
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            cases[name](Path(scratch))
    sys.exit(bool(_missed))
