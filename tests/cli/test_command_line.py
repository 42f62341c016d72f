import csv
import json
import os
import pty
import subprocess
import sys
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

BASIN = "-samoa_box 0,4,0,2 -sw_bed -1 -samoa_max_level 5 -samoa_end_time 0.35"
WAVE = f"{BASIN} -sw_surface 0.1*exp(-9*(x-1)**2)"


def test_a_run_leaves_its_summary_probes_snapshots_and_pictures(cli, tmp_path):
    (tmp_path / "p.csv").write_text(
        'name,x,y\ncorner,4,2\nside,0,0.7\nedge,2,0.3\n"=a,b <&>",1,1\n', encoding="utf-8"
    )
    run = cli(f"{WAVE} -sw_bc_1 open -samoa_probes p.csv -samoa_probe_interval 0.1")
    summary, mass = run.summary, run.summary["mass"]
    assert run.probes[:, 0].tolist() == [0, 0.1, 0.2, 0.3, 0.35]
    assert run.probes[0, 1:] == pytest.approx([0, 0, 0, 0.1], abs=0.01)
    header = next(csv.reader((run.folder / "probes.csv").read_text().splitlines()))
    assert header == ["time", "corner", "side", "edge", "'=a,b <&>"]
    assert mass["inflow"] < -1e-3
    assert mass["final"] == pytest.approx(mass["initial"] + mass["inflow"], rel=1e-13)
    assert (summary["end_time"], summary["ranks"], summary["finished"]) == (0.35, 1, True)
    assert summary["steps"] < summary["cell_updates"] <= summary["steps"] * summary["cells_max"]
    assert set(summary["seconds"]) == {"setup", "step", "adapt", "output"}
    assert summary["options"]["sw_gravity"] == 9.81
    assert "firedrake" in summary["versions"]
    assert sorted(path.name for path in run.folder.iterdir()) == [
        f"checkpoint_{summary['steps']:09d}.h5",
        *("probes.csv", "probes.png", "probes_depth.csv", "probes_depth.png"),
        *("probes_velocity_x.csv", "probes_velocity_y.csv", "solution.png", "solution.pvd"),
        *("solution_00000.vtu", "summary.json"),
    ]
    assert "100%" in run.out and "\r" not in run.out and not run.err


def test_a_summarys_options_repeat_the_run(cli):
    first = cli(f"{WAVE} -samoa_output_interval 0").summary
    options = {name: v for name, v in first["options"].items() if v is not None}
    del options["samoa_output_dir"]
    again = cli(" ".join(f"-{name} '{value}'" for name, value in options.items()))
    assert again.folder.name == "samoa-output-002"
    assert sorted(path.suffix for path in again.folder.iterdir()) == [".h5", ".json"]
    for key in ("grid_checksum", "mass", "steps", "max_speed"):
        assert again.summary[key] == first[key]


@pytest.mark.parametrize("degree", [0, 1])
def test_snapshots_hold_the_water_on_their_own_cells(cli, degree):
    run = cli(f"{WAVE} -samoa_degree {degree} -samoa_min_level 1 -samoa_output_interval 0.25")
    entries = ElementTree.parse(run.folder / "solution.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == [0, 0.25, 0.35]
    for entry in entries:
        mesh = meshio.read(run.folder / entry.get("file"))
        a, b, c = mesh.points[mesh.cells[0].data].transpose(1, 0, 2)
        volume = np.cross(b - a, c - a)[:, 2] / 2 @ mesh.cell_data["depth"][0]
        assert volume == pytest.approx(run.summary["mass"]["initial"], rel=1e-12)
        assert ("surface" in mesh.point_data) == bool(degree)


def test_snapshots_with_equal_cell_counts_keep_their_different_cells(tmp_path):
    from helpers import centres, marks_on, square

    from samoa_fd.output._paraview import ParaViewSeries
    from samoa_fd.toolkit import forest_of

    grid = square().refined(4)
    series = ParaViewSeries(tmp_path / "a&b.pvd", forest_of(grid).team, [])
    grids = [grid.adapted(marks_on(grid, axis < 0.3)) for axis in centres(grid)]
    assert grids[0].num_cells == grids[1].num_cells
    for time, each in enumerate(grids):
        series.write(time, forest_of(each), {'<"x">': centres(each)[0][:, None]})
    for entry, each in zip(
        ElementTree.parse(tmp_path / "a&b.pvd").iter("DataSet"), grids, strict=True
    ):
        mesh = meshio.read(tmp_path / entry.get("file"))
        assert mesh.points[mesh.cells[0].data].mean(axis=1)[:, :2] == pytest.approx(centres(each).T)
        assert mesh.cell_data['<"x">'][0] == pytest.approx(centres(each)[0])


def test_limits_of_a_run(cli):
    assert cli(f"{WAVE} -samoa_max_steps 3 -samoa_output_interval 0").summary["steps"] == 3
    assert cli(f"{WAVE} -samoa_end_time 0 -samoa_output_interval 0").summary["steps"] == 0
    dry = cli("-samoa_box 0,1,0,1 -sw_bed 1 -samoa_max_steps 12 -samoa_max_level 3").summary
    assert (dry["steps"], dry["mass"]["final"]) == (12, 0)


def test_a_mesh_file_with_its_own_ids(cli, data):
    run = cli(
        f"-samoa_mesh {data}/gmsh_meshes/north_sea.msh -sw_bed -30 -sw_bc_100 0.5 "
        "-samoa_max_level 1 -samoa_max_steps 15 -samoa_output_interval 0"
    )
    mass = run.summary["mass"]
    assert mass["inflow"] > 0
    assert mass["final"] == pytest.approx(mass["initial"] + mass["inflow"], rel=1e-13)
    assert run.summary["options"]["sw_bc_200"] == "wall"


def test_where_options_come_from_and_which_wins(cli, tmp_path, monkeypatch):
    case = tmp_path / "my case"
    (case / "deep").mkdir(parents=True)
    (case / "deep" / "bed.xyz").write_text("0 0 2\n0 3 2\n6 0 2\n6 3 2\n")
    (case / "deep" / "bed.opts").write_text("-sw_bed bed.xyz\n-sw_bed_is_depth # positive down\n")
    (case / "p.csv").write_text("a,1,1\n")
    (case / "more.yaml").write_text("sw:\n  cfl: 0.5\n  surface: 0 * x\nsamoa_probes: p.csv\n")
    lines = '-options_file ${WHERE}/bed.opts\r\n-SW_Gravity 2\r\n-sw_manning "0.01 + 0"\r\n'
    (case / "run.opts").write_text(lines, encoding="utf-16")
    monkeypatch.setenv("WHERE", "deep")
    monkeypatch.setenv("PETSC_OPTIONS", "-samoa_max_steps 2 -sw_manning 5 -samoa_output_interval 0")
    run = cli(
        "-sw_gravity 3 -options_file 'my case/run.opts' -options_file_yaml 'my case/more.yaml'"
    )
    options = run.summary["options"]
    assert (options["sw_gravity"], options["sw_manning"], options["sw_cfl"]) == (3, "0.01 + 0", 0.5)
    assert (options["samoa_roots"], options["sw_surface"]) == ("2,1", "0 * x")
    assert run.summary["mass"]["final"] == pytest.approx(36)
    assert len(run.probes) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-sw_maning 0.1", "-sw_maning: there is no such option; did you mean -sw_manning?"),
        ("-options_fil a.opts", "did you mean -options_file?"),
        ("-stop_time 1", "no such option"),
        ("-end_time 1", "did you mean -samoa_end_time?"),
        ("-sw_bc1 open", "did you mean -sw_bc_1?"),
        ("--sw_gravity=3", "not '='"),
        ("-sw_surface -x*2", "-sw_surface: it needs a value; PETSc takes '-x*2' for the name"),
        ("-sw_surface 1 + x", "'+' belongs to no option"),
        ("-sw_bed", "-sw_bed: it needs a value"),
        ("-sw_bed gone.asc", "-sw_bed: there is no file"),
        ("-sw_bed '${NOT_SET}/a.asc'", "set the environment variable NOT_SET"),
        ("-sw_bed .", "cannot be read"),
        ("-sw_bed 'sqrt(x-1)'", "-sw_bed: it is nan at x ="),
        ("-sw_bc_9 open", "-sw_bc_9: no part of the boundary has the id 9"),
        ("-sw_flux roe", "-sw_flux: it must be hll, hllc or rusanov"),
        ("-sw_gravity nan", "-sw_gravity: it must be a number above 0"),
        ("-sw_runup_box 7,8,0,1", "-sw_runup_box: the box 7,8,0,1 lies outside the domain"),
        ("-sw_surface 1e200", "too large"),
        ("-samoa_degree 4", "-samoa_degree: it must be at most 3"),
        ("-sw_bc_1 wal", "-sw_bc_1: 'wal' is no formula and no file; did you mean wall?"),
        ("-samoa_min_level 6", "-samoa_min_level: it must be at most -samoa_max_level"),
        ("-samoa_max_level 2.5", "-samoa_max_level: it must be a whole number"),
        ("-samoa_box 1,0,0,1", "x0 < x1"),
        ("-samoa_roots 3", "nx,ny"),
        ("-samoa_mesh a.msh", "-samoa_box: -samoa_mesh gives the root cells too"),
        ("-samoa_sync eager", "-samoa_sync: it must be staggered, concurrent or pipelined"),
        ("-samoa_load 0,1", "-samoa_load: a load needs a cost per cell above 0"),
        ("-samoa_weights 'x - 1'", "-samoa_weights: it must not be negative"),
        ("-samoa_restart gone", "-samoa_restart: there is no folder"),
        ("-samoa_restart .", "holds no checkpoint"),
        ("-samoa_end_time -1", "-samoa_end_time"),
        ("-samoa_output_interval 1e-12", "lengthen it"),
        ("-samoa_output_dir bad.opts/out", "cannot be written"),
        ("-samoa_probes far.csv", "far.csv, line 3: the probe 'buoy' at (5, 1) lies outside"),
        ("-samoa_probes twice.csv", "'a' is used twice"),
        ("-options_file gone.opts", "-options_file: there is no file"),
        ("-options_file bad.opts", "-sw_cfl (bad.opts, line 2): it must be a number"),
        ("-options_file loop.opts", "include itself"),
        ("-options_file_yaml bad.yaml", "not YAML"),
    ],
)
def test_bad_input_ends_with_status_2_and_one_message(cli, tmp_path, options, message):
    files = {
        "far.csv": "name,x,y\npier,1,1\nbuoy,5,1\n",
        "twice.csv": "a,1,1\na,2,1\n",
        "bad.opts": "# settings\n-sw_cfl fast\n",
        "loop.opts": "-options_file loop.opts\n",
        "bad.yaml": "sw: [1\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    run = cli(f"{BASIN} {options}")
    assert run.status == 2
    assert message in run.err and run.err.count("\n") == 1
    assert {path.name for path in tmp_path.iterdir()} == set(files)


@pytest.mark.parametrize(
    ("plugin", "options", "message"),
    [
        ("shalow_water", "", "did you mean shallow_water?"),
        ("shallow_water", "", "-sw_bed: it is required"),
        ("shallow_water", "-sw_bed -1", "no domain"),
        ("shallow_water", "-sw_bed -1 -samoa_box 0,1,0,1", "no end"),
    ],
)
def test_what_is_missing_is_named(cli, plugin, options, message):
    run = cli(options, plugin)
    assert run.status == 2 and message in run.err


def test_results_are_replaced_only_on_request_and_other_files_never(cli, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "notes.txt").write_text("mine")
    first = cli(f"{WAVE} -samoa_output_dir out -samoa_output_interval 0.2").summary
    refused = cli(f"{BASIN} -samoa_output_dir out")
    assert refused.status == 2 and "-samoa_overwrite" in refused.err
    assert cli(f"{BASIN} -samoa_output_dir out -samoa_overwrite -sw_bed 1/0").status == 2
    assert json.loads((tmp_path / "out" / "summary.json").read_text()) == first
    run = cli(f"{BASIN} -samoa_output_dir out -samoa_overwrite -samoa_output_interval 0")
    assert sorted(path.suffix for path in run.folder.iterdir()) == [".h5", ".json", ".txt"]

    (tmp_path / "out" / "probes.csv").write_text("a,1,1\n")
    run = cli(f"{BASIN} -samoa_output_dir out -samoa_overwrite -samoa_probes out/probes.csv")
    assert run.status == 2 and "would replace the input" in run.err


def test_a_run_that_blows_up_ends_with_status_1_and_keeps_what_it_wrote(cli, tmp_path):
    (tmp_path / "p.csv").write_text("a,1,1\n")
    run = cli(f"{BASIN} -sw_bc_1 'where(t > 0.2, 1e30, 0)' -samoa_probes p.csv")
    assert run.status == 1
    assert "blew up at t = 0.2" in run.err and "near x = 0, y = " in run.err
    assert run.summary["finished"] is False
    assert run.probes[-1, 0] == run.summary["end_time"] > 0.19


def test_an_incoming_surface_that_ceases_to_be_finite_stops_the_run(cli):
    run = cli(f"{BASIN} -sw_bc_1 '0.01*sqrt(0.2 - t)'")
    assert run.status == 1 and "-sw_bc_1: it is nan at x = 0" in run.err
    assert run.summary["end_time"] == pytest.approx(0.2, abs=0.03)


def test_help_lists_every_option_with_its_default_and_unit(cli):
    text = " ".join(cli("-help").out.split())
    assert "-sw_gravity Gravity [m/s^2] (default: 9.81)" in text
    assert all(f"-{name.replace('bc_1', 'bc_<id>')} " in text for name in ("sw_bc_1", "samoa_mesh"))
    assert "shallow_water" in cli("", plugin="").out


def test_a_terminal_gets_a_bar_and_log_view_shows_our_events(tmp_path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "samoa_fd", "shallow_water", *WAVE.split()]
    command += ["-samoa_output_interval", "0", "-log_view"]
    env = {name: v for name, v in os.environ.items() if "MCA" not in name and "PMIX" not in name}
    done = subprocess.run(
        command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, stderr=theirs, text=True
    )
    assert done.returncode == 0
    assert "100%|" in os.read(ours, 100_000).decode()
    assert "SamoaStep" in done.stdout and "SamoaAdapt" in done.stdout


def test_a_large_snapshot_comes_in_pieces_that_hold_the_same(cli, monkeypatch):
    def read(files):
        meshes = [meshio.read(file) for file in files]
        corners = np.vstack([mesh.points[mesh.cells[0].data] for mesh in meshes])
        return corners.tolist(), np.hstack([mesh.cell_data["depth"][0] for mesh in meshes]).tolist()

    options = (
        "-samoa_box 0,1,0,1 -sw_bed 'x*y - 2' -samoa_degree 0 -samoa_max_level 6 -samoa_max_steps 1"
    )
    whole = read([cli(options).folder / "solution_00000.vtu"])
    monkeypatch.setattr("samoa_fd.output._paraview._LARGE_GRID_CELLS", 100)
    monkeypatch.setattr("samoa_fd.output._paraview._PIECE_CELLS", 50)
    folder = cli(f"{options} -samoa_overwrite").folder
    pieces = ElementTree.parse(folder / "solution_00000.pvtu").iter("Piece")
    assert read(folder / piece.get("Source") for piece in pieces) == whole
    assert len(list(folder.glob("*.vtu"))) == 3


@pytest.mark.parallel(2)
def test_ranks_write_pieces_of_a_grid_that_is_large_only_as_a_whole(cli, monkeypatch):
    """Otherwise each of two ranks would need more memory than a serial run does."""
    monkeypatch.setattr("samoa_fd.output._paraview._LARGE_GRID_CELLS", 100)
    monkeypatch.setattr("samoa_fd.output._paraview._PIECE_CELLS", 50)
    run = cli("-samoa_box 0,1,0,1 -sw_bed -2 -samoa_max_level 6 -samoa_max_steps 1")
    assert len(list(ElementTree.parse(run.folder / "solution_00000.pvtu").iter("Piece"))) == 4
