"""Runs that stop and restart. Those that start `mpiexec` themselves change the number of ranks."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from helpers import CHECKPOINTS, apart, long, no_room_beyond, on_first_rank, run_process
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
PROBES = "name,x,y\nborder,20,20\nbeach,32,9\nland,40,40\n"
FLOOD = (
    "-samoa_box 0,40,0,40 -sw_bed 'x/15 - 2 + 0.3*sin(y/3)' -sw_surface 'where(x < 9, 1.5, 0)' "
    "-sw_bc_3 open -sw_manning 0.02 -sw_runup_box 0,40,0,40 -samoa_max_level 10 "
    "-samoa_probes p.csv -samoa_output_interval 0 -samoa_checkpoint_interval 2"
)


@pytest.fixture(autouse=True)
def probes(shared_path):
    on_first_rank((shared_path / "p.csv").write_text, PROBES)


def command(ranks, options):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "samoa_fd", "shallow_water", *shlex.split(options)]


def launch(ranks, options, folder):
    done = run_process(*command(ranks, options), cwd=folder)
    assert done.returncode == 0, done.stderr
    return done


def outcome(folder):
    """All that must not depend on ranks or restarts."""
    summary = json.loads((folder / "summary.json").read_text())
    for key in ("options", "ranks", "seconds", "balancing"):
        del summary[key]
    with h5py.File(max(folder.glob("checkpoint_*.h5"))) as file:
        depth = file["arrays/0"][...].tobytes()
    return summary, (folder / "probes.csv").read_text(), depth


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("degree", [1, *long(0)])
def test_ended_on_2_ranks_and_restarted_on_3_it_is_the_run_of_1_rank(cli, tmp_path, degree):
    options = f"{FLOOD} -samoa_degree {degree}"
    whole = cli(f"{options} -samoa_end_time 9")
    assert whole.summary["runup"] > 0.3 and whole.probes[0, 2] < whole.probes[:, 2].max()
    launch(2, f"{options} -samoa_end_time 4 -samoa_output_dir out", tmp_path)
    log = launch(3, "-samoa_restart out -samoa_end_time 9 -log_view", tmp_path).stdout
    assert outcome(tmp_path / "out") == outcome(whole.folder)
    for event in ("Adapt", "Balance", "Move", "Exchange", "Checkpoint"):
        assert log.count(f"\nSamoa{event} ") == 1


@pytest.mark.parallel([1, 2, 3])
def test_a_restart_continues_the_series_and_the_snapshots(cli, shared_path):
    options = f"{FLOOD} -samoa_max_level 7 -samoa_probe_interval 0.4 -samoa_output_interval 1.5"
    whole = cli(f"{options} -samoa_end_time 5 -samoa_output_dir whole")
    cli(f"{options} -samoa_end_time 2 -samoa_output_dir out")
    on_first_rank(shutil.copytree, shared_path / "out", shared_path / "copy")
    before = contents(shared_path / "copy")
    cli("-samoa_restart copy -samoa_end_time 5 -samoa_output_dir other -samoa_output_interval 1.5")
    run = cli("-samoa_restart out -samoa_end_time 5")
    assert outcome(run.folder) == outcome(shared_path / "whole") == outcome(shared_path / "other")
    assert contents(shared_path / "copy") == before and not whole.err
    assert len(list(run.folder.glob("checkpoint_*"))) == 2

    entries = ElementTree.parse(run.folder / "solution.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == [0, 1.5, 2, 3, 4.5, 5]
    files = [run.folder / entries[-1].get("file")]
    if WORLD.size > 1:
        files = [run.folder / p.get("Source") for p in ElementTree.parse(files[0]).iter("Piece")]
    pieces = [meshio.read(file).cell_data for file in files]
    volume = sum(800 / 2.0 ** piece["level"][0] @ piece["depth"][0] for piece in pieces)
    assert len(files) == WORLD.size and volume == pytest.approx(run.summary["mass"]["final"])


def test_a_run_of_format_1_restarts(cli, tmp_path):
    (tmp_path / "out").mkdir()
    stored = CHECKPOINTS / "run-1.h5"
    shutil.copy(stored, tmp_path / "out" / "checkpoint_000000005.h5")
    summary = cli("-samoa_restart out -samoa_max_steps 9").summary
    mass = summary["mass"]
    assert (summary["steps"], summary["options"]["sw_bed"]) == (9, "x - 0.7") and mass["inflow"]
    assert mass["final"] == pytest.approx(mass["initial"] + mass["inflow"], rel=1e-13)


def _truncate(path):
    path.write_bytes(path.read_bytes()[:3000])


def _make_newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (_truncate, "", "is truncated); use an earlier checkpoint"),
        (_make_newer, "", "upgrade samoa-fd"),
        (None, "-samoa_end_time 1", "has reached 3 already"),
        (None, "-samoa_box 0,50,0,40", "other roots"),
        (None, "-sw_bed -3", "the checkpoint's bed differs"),
        (None, "-samoa_degree 0", "the checkpoint has degree 1 and this run has degree 0"),
        (None, "-samoa_probes q.csv", "is of other probes"),
    ],
)
def test_a_refused_restart_destroys_nothing(cli, shared_path, damage, options, message):
    folder = cli(f"{FLOOD} -samoa_max_level 5 -samoa_end_time 3 -samoa_output_dir out").folder
    on_first_rank((shared_path / "q.csv").write_text, "a,1,1\n")
    if damage:
        on_first_rank(damage, max(folder.glob("*.h5")))
    before = contents(folder)
    run = cli(f"-samoa_restart out -samoa_end_time 4 {options}")
    assert run.status == 2 and contents(folder) == before
    assert (message in run.err and run.err.count("\n") == 1) if WORLD.rank == 0 else not run.err


@pytest.mark.parallel([1, 2, 3])
def test_a_full_disk_ends_the_run_and_leaves_the_last_checkpoint(cli, shared_path):
    options = f"{FLOOD} -samoa_probe_interval 1 -samoa_end_time 4"
    cli(f"{options} -samoa_output_dir whole")
    folder = cli(f"{options} -samoa_end_time 2 -samoa_output_dir out").folder
    before = {path: path.read_bytes() for path in folder.glob("checkpoint_*")}
    with no_room_beyond(20_000):
        run = cli("-samoa_restart out -samoa_end_time 4")
    assert run.status == 1 and ("cannot be written" in run.err) == (WORLD.rank == 0)
    assert {path: path.read_bytes() for path in folder.glob("checkpoint_*")} == before
    cli("-samoa_restart out -samoa_end_time 4")
    assert outcome(folder) == outcome(shared_path / "whole")


@pytest.mark.parallel([2, 3])
def test_a_file_that_only_the_last_rank_cannot_read_ends_all_with_one_message(cli, shared_path):
    on_first_rank((shared_path / "bed.xyz").write_text, "0 0 -1\n0 40 -1\n40 0 -1\n40 40 -1\n")
    if WORLD.rank == WORLD.size - 1:  # as on a node that lacks a mount
        (elsewhere := shared_path / "elsewhere").mkdir()
        (elsewhere / "p.csv").write_text(PROBES)
        (elsewhere / "bed.xyz").write_text("0 0 -1\n0 40 -1\n40 0 -1\n40 40 deep\n")
        os.chdir(elsewhere)
    for options in ("-sw_bed bed.xyz", "-options_file ../only.opts", "-sw_bed flat.xyz"):
        on_first_rank((shared_path / "flat.xyz").write_text, "0 0 1\n0 40 1\n40 0 1\n40 40 1\n")
        run = cli(f"{FLOOD} -samoa_end_time 1 {options}")
        assert run.status == 2 and WORLD.allreduce(run.err.count("\n")) == 1


def test_an_error_that_one_rank_keeps_to_itself_ends_all(tmp_path):
    (tmp_path / "lone.py").write_text(
        "import sys, samoa_fd\n"
        "from samoa_fd.parallel import _team\n"
        "from samoa_fd.plugins.shallow_water import ShallowWater\n"
        "from samoa_fd.cli._cli import main\n"
        "def fail(self):\n"
        "    raise samoa_fd.SimulationError('only here')\n"
        "_team._ERROR_TIMEOUT = 0.5\n"
        "if _team.MPI.COMM_WORLD.rank == 1:\n"
        "    ShallowWater.adapt = fail\n"
        "sys.exit(main())\n"
    )
    words = command(2, f"{FLOOD} -samoa_end_time 9")
    done = run_process(*words[:4], "lone.py", *words[6:], cwd=tmp_path)
    assert done.returncode == 1 and done.stderr.count("samoa-fd: error: only here") == 1


def _ranks_of(process):
    """The process ids of the ranks that we started."""
    if process.args[0] != "mpiexec":
        return [process.pid]
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            if int(stat.read_text().rpartition(")")[2].split()[1]) == process.pid:
                found.append(int(stat.parent.name))
        except OSError:  # it has ended meanwhile
            continue
    return found


def _start(ranks, options, folder):
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command(ranks, options), cwd=folder, env=apart(), **pipes)


def _wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.0002)


def test_sigterm_to_one_rank_gives_a_checkpoint_from_which_the_run_restarts(cli, tmp_path):
    options, series = f"{FLOOD} -samoa_checkpoint_interval 1e6", tmp_path / "out" / "probes.csv"
    process = _start(2, f"{options} -samoa_end_time 1e5 -samoa_output_dir out", tmp_path)
    _wait_until(lambda: series.exists() and series.stat().st_size > 2000, process)
    os.kill(max(_ranks_of(process)), signal.SIGTERM)
    assert process.communicate(timeout=60)[1].count("stopped by SIGTERM") == 1
    stopped = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert process.returncode == 143 and not stopped["finished"]
    end = f"-samoa_end_time {stopped['end_time'] + 1}"
    assert outcome(cli(f"-samoa_restart out {end}").folder) == outcome(
        cli(f"{options} {end}").folder
    )


def test_a_run_killed_at_random_moments_always_restarts_from_a_whole_checkpoint(cli, tmp_path, rng):
    kills, folder = int(os.environ.get("SAMOA_FD_KILLS", "2")), tmp_path / "out"
    options = f"{FLOOD} -samoa_max_level 12 -samoa_checkpoint_interval 0.02"
    start, half_written = f"{options} -samoa_end_time 1e4 -samoa_output_dir out", 0
    for kill in range(kills):
        before = set(folder.glob("*.h5"))
        process = _start(int(rng.integers(1, 4)), start, tmp_path)
        _wait_until(lambda before=before: set(folder.glob("*.h5")) - before, process)
        ranks = _ranks_of(process)
        time.sleep(rng.uniform(0, 0.3))
        if kill % 2:
            _wait_until(lambda: list(folder.glob("*.partial")), process)
        for rank in ranks:
            os.kill(rank, signal.SIGKILL)
        process.communicate(timeout=60)
        half_written += bool(list(folder.glob("*.partial")))
        start = "-samoa_restart out"
    print(f"\n{kills} kills, {half_written} of them during a write")
    last = (folder / "probes.csv").read_text().splitlines()[-2].split(",")[0]
    end = f"-samoa_end_time {np.ceil(float(last)) + 0.1}"
    assert outcome(cli(f"-samoa_restart out {end}").folder) == outcome(
        cli(f"{options} {end}").folder
    )
    assert not list(folder.glob("*.partial"))
