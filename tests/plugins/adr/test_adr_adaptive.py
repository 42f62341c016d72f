"""The adr plugin's control of the grid and the step, from Python and the command line."""

import inspect
import re

import firedrake as fd
import numpy as np
import pytest
from helpers import centres, gathered, square
from matplotlib.image import imread

import samoa_fd as sfd
from samoa_fd.plugins.adr import ADR, Problem, SteadyADR
from samoa_fd.toolkit import forest_of

PULSE = "exp(-60*((x - 0.25 - t)**2 + (y - 0.5)**2))"
MOVING = f"-samoa_box 0,1,0,1 -adr_exact '{PULSE}' -samoa_degree 2 -adr_tol_space 0.25"


@pytest.fixture
def adr(cli):
    return lambda text: cli(text, "adr")


def history(run):
    return np.genfromtxt(run.folder / "history.csv", delimiter=",", names=True)


@pytest.mark.long
def test_a_pulse_meets_both_tolerances_at_every_step_and_leaves_coarse_cells(adr, tmp_path):
    (tmp_path / "p.csv").write_text("name,x,y\nend,0.71,0.52\n")
    run = adr(f"{MOVING} -samoa_end_time 0.5 -samoa_probes p.csv -samoa_probe_interval 0.25")
    summary, rows, mass = run.summary, history(run), run.summary["mass"]
    assert not run.err and not summary["warnings"]
    for part in ("estimate_space", "estimate_time"):
        assert rows[part].max() <= 0.25 / np.sqrt(0.5)
        assert 0.08 < summary[part] <= 0.25
    assert 3 < summary["estimate"] / summary["error"] < 30
    assert rows["step"].sum() == pytest.approx(0.5) and summary["rejected"] > 0
    assert mass["final"] - mass["initial"] == pytest.approx(mass["inflow"], abs=1e-13)
    assert run.probes[-1] == pytest.approx([0.5, np.exp(-60 * (0.04**2 + 0.02**2))], abs=0.01)
    assert imread(run.folder / "history.png").std() > 0.05

    grid, _ = sfd.load(max(run.folder.glob("*.h5")))
    (x, y), level = centres(grid), forest_of(grid).level
    start, end = (level[np.hypot(x - at, y - 0.5) < 0.15].mean() for at in (0.2, 0.75))
    assert start < end - 2


def column(solver, name):
    return np.array(solver.history)[:, solver.columns.index(name)]


def grids_in(solver):
    return 1 + np.count_nonzero(np.diff(column(solver, "cells")))


def moving_pulse(**keywords):
    keywords = {"end_time": 0.5, "tol_space": 0.25, "degree": 2, **keywords}
    return ADR(square(), Problem(exact=PULSE), **keywords)


@pytest.mark.long
def test_a_forecast_makes_grids_last_and_every_step_still_meets_the_tolerance():
    tolerances = {"tol_space": 0.05, "tol_time": 0.1}  # the first grid is too coarse for them
    forecast, marked = moving_pulse(**tolerances), moving_pulse(**tolerances, fraction=0.15)
    for solver in (forecast, marked):
        solver.solve()
        assert column(solver, "estimate_space").max() <= 0.05 / np.sqrt(0.5)
    assert forecast.steps > 12 * grids_in(forecast) and grids_in(marked) > 2 * grids_in(forecast)
    assert forecast.error < 1.2 * marked.error
    assert column(forecast, "cells").mean() < 2 * column(marked, "cells").mean()


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("smoothing", [0, 2])
def test_a_predicted_grid_keeps_to_the_limit_on_cells_and_is_not_made_again(smoothing):
    keywords = {"marking": "equidistribution", "smoothing": smoothing, "max_cells": 1500}
    solver = moving_pulse(tol_space=1e-4, tol_time=0.25, **keywords)
    with pytest.warns(sfd.AccuracyWarning, match="spatial tolerance is missed"):
        solver.solve()
    cells = column(solver, "cells")
    assert 1000 < cells.max() <= 1500 and grids_in(solver) < solver.steps / 2
    assert solver.summary()["rejected"] < solver.steps / 2


@pytest.mark.long
def test_a_forecast_beyond_the_end_of_a_series_stops_no_run(adr, tmp_path):
    (tmp_path / "in.csv").write_text("time,value\n0,1\n0.03,1\n")
    run = adr(
        "-samoa_box 0,1,0,1 -adr_neumann_1 in.csv -samoa_end_time 1 -adr_time_step 0.01 "
        "-adr_theta 1 -samoa_max_steps 3"
    )
    assert run.status == 0 and run.summary["mass"]["final"] == pytest.approx(0.03)


@pytest.mark.long
def test_equidistribution_reaches_a_steady_tolerance_in_few_cycles():
    problem = Problem(exact="exp(-200*((x - 0.4)**2 + (y - 0.3)**2))")
    few, many = (
        SteadyADR(square(), problem, tol_space=0.4, marking=each)
        for each in ("equidistribution", "doerfler")
    )
    few.solve(), many.solve()
    assert 0.2 < few.estimate <= 0.4 and few.steps < many.steps / 3
    assert few.unknowns * few.estimate**2 < 1.3 * many.unknowns * many.estimate**2


@pytest.mark.long
@pytest.mark.parametrize("width", [1, 1e-9])
def test_lagged_factors_give_the_solution_of_mumps_with_few_factorisations(width):
    problem = Problem(
        diffusion=f"{0.05 * width**2}*(1 + u**2)", initial=f"cos(pi*x/{width})", reaction="t*u"
    )
    fd.PETSc.Log.begin()
    factoring, results = fd.PETSc.Log.Event("MatLUFactorNum"), []
    for parameters in ({}, {"pc_type": "lu"}):
        grid = sfd.SierpinskiGrid.rectangle(1, 1, width, width)
        options = {"time_step": 0.05, "min_level": 8, "max_level": 8}
        solver = ADR(grid, problem, end_time=1, solver_parameters=parameters, **options)
        before = factoring.getPerfInfo()["count"]
        results.append((solver.solve().dat.data_ro, factoring.getPerfInfo()["count"] - before))
    (lagged, few), (direct, many) = results
    assert lagged == pytest.approx(direct, abs=1e-8)
    assert few < 5 and many >= 20


@pytest.mark.long
def test_a_matrix_that_changes_too_much_for_the_old_factors_is_factored_again():
    contrast = fd.Constant(0.0)
    problem = Problem(
        diffusion=lambda x, u: 1e-6 + contrast * fd.exp(-20 * x[0]), initial="x*y", source=1
    )
    options = {"end_time": 1, "time_step": 0.1, "theta": 1, "min_level": 10, "max_level": 10}
    ends = []
    for parameters in ({}, {"pc_type": "lu"}):
        contrast.assign(0)
        solver = ADR(square(), problem, solver_parameters=parameters, **options)
        solver.step()
        contrast.assign(1e4)
        solver.step()
        ends.append(solver.u.dat.data_ro)
    assert ends[0] == pytest.approx(ends[1], abs=1e-8)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("anisotropy", "suits"), [(1, True), (1e-6, False)])
def test_multigrid_gives_the_steady_solution_of_lu_or_gives_way(anisotropy, suits, monkeypatch):
    monkeypatch.setattr("samoa_fd.plugins.adr._steady._MULTIGRID_MIN_UNKNOWNS", 0)
    tensor = fd.Constant([[1, 0], [0, anisotropy]])
    problem = Problem(diffusion=tensor, source="x", dirichlet={1: "sin(9*y)", 2: 0})
    default, direct = (
        SteadyADR(square(), problem, min_level=13, max_level=13, solver_parameters=each)
        for each in ({}, {"pc_type": "lu"})
    )
    assert default.solve().dat.data_ro == pytest.approx(direct.solve().dat.data_ro, abs=1e-8)
    assert (default._suits_multigrid, direct._suits_multigrid) == (suits, False)


@pytest.mark.parallel([2, 3])
def test_ranks_agree_with_one():
    def run(comm):
        solver = ADR(
            square(comm=comm), Problem(exact=PULSE), end_time=0.5, tol_space=0.25, degree=2
        )
        solver.advance(0.08)
        assert len({row[2] for row in solver.history}) > 1
        return solver.grid.checksum(), [solver.error, solver.estimate, *solver.probe([(0.3, 0.5)])]

    (grid, many), (same, one) = run(fd.COMM_WORLD), run(fd.COMM_SELF)
    assert grid == same and many == pytest.approx(one, rel=1e-9)


@pytest.mark.long
def test_a_restart_goes_on_as_if_the_run_had_never_stopped(adr):
    common = f"{MOVING} -samoa_end_time 0.5 -samoa_output_interval 0"
    whole = adr(f"{common} -samoa_max_steps 14")
    first = adr(f"{common} -samoa_max_steps 7")
    rest = adr(f"-samoa_restart {first.folder} -samoa_end_time 0.5 -samoa_max_steps 14")
    assert rest.summary["grid_checksum"] == whole.summary["grid_checksum"]
    assert np.array(history(rest).tolist()) == pytest.approx(
        np.array(history(whole).tolist()), 1e-9
    )
    other = adr(f"-samoa_restart {first.folder} -samoa_degree 1 -samoa_max_steps 20")
    assert other.status == 2 and "keep the degree" in other.err


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        *(
            pytest.param(each, marks=pytest.mark.long)
            for each in (
                {"theta": 0, "max_level": 8},
                {"method": "sipg", "theta": 1},
                {"method": "supg"},
                {"method": "upwind"},
                {"scheme": "strang"},
                {"scheme": "radau2"},
            )
        ),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::samoa_fd.AccuracyWarning")
def test_a_closed_box_keeps_its_heat_through_coarsening_and_rejected_steps(keywords):
    problem = Problem(diffusion=0.5, initial="exp(-60*((x - 0.4)**2 + (y - 0.5)**2))", source="2*t")
    solver = ADR(square(), problem, end_time=0.1, tol_space=0.1, **keywords)
    mass, cells, kept = solver.mass(), solver.grid.num_cells, solver.u
    solver.solve()
    added = 0.01 + (2 * solver.theta - 1) * sum(row[1] ** 2 for row in solver.history)
    assert solver.mass() - mass == pytest.approx(added, abs=1e-12)
    assert solver.inflow == pytest.approx(added, abs=1e-12)
    assert solver.grid.num_cells < cells / 2
    assert fd.assemble(kept * fd.dx) == mass


def test_the_temporal_indicator_of_the_heat_equation_is_the_change_in_the_gradient():
    problem = Problem(initial="sin(pi*x)*sin(pi*y)", dirichlet={"on_boundary": 0})
    solver = ADR(square(), problem, end_time=1, time_step=0.01, adapt_every=0, max_level=6)
    old = solver.u
    solver.step()
    mesh, new = solver.grid.mesh, solver.u
    row = dict(zip(solver.columns, solver.history[0], strict=True))
    assert row["estimate_time"] == pytest.approx(fd.norm(fd.grad(new - old)), rel=1e-10)
    half_jump = fd.jump(fd.grad(new + old) / 2, fd.FacetNormal(mesh)) / 2
    square_sum = (fd.CellDiameter(mesh) * (new - old) / 0.01) ** 2 * fd.dx
    square_sum += fd.FacetArea(mesh) * half_jump**2 * fd.dS
    assert row["estimate_space"] == pytest.approx(fd.assemble(square_sum) ** 0.5, rel=1e-10)


@pytest.mark.parallel([1, 2])
def test_tolerances_out_of_reach_give_one_warning_each(adr):
    run = adr(
        "-samoa_box 0,1,0,1 -adr_initial 'x < 0.3' -adr_tol_space 1e-9 -samoa_max_level 5 "
        "-adr_min_step 0.02 -samoa_end_time 0.1 -samoa_output_interval 0"
    )
    assert (run.status, run.summary["steps"], len(run.summary["warnings"])) == (0, 5, 2)
    if fd.COMM_WORLD.rank == 0:
        assert run.err.count("samoa-fd: warning") == 2 and "smallest step" in run.err


@pytest.mark.long
def test_a_solution_that_blows_up_ends_with_its_time_and_keeps_its_history(adr):
    run = adr(
        "-samoa_box 0,1,0,1 -adr_initial 1 -adr_reaction '(-u**2)' -samoa_end_time 2 "
        "-samoa_max_level 1 -adr_min_step 0.01 -adr_tol_time 2"
    )
    assert run.status == 1 and "from t = 0.9" in run.err
    early = history(run)
    assert 0.9 < early["time"][-1] < 1


def test_a_steady_run_refines_to_its_tolerance_and_can_go_on(adr):
    run = adr(
        "-samoa_box 0,1,0,1 -adr_steady -adr_exact 'hypot(x + 0.01, y)**0.5' -adr_tol_space 0.1 "
        "-samoa_degree 2 -ksp_type cg -pc_type gamg -mg_levels_ksp_max_it 3"
    )
    assert 0.05 < run.summary["estimate"] <= 0.1
    assert 2 < run.summary["estimate"] / run.summary["error"] < 15
    again = adr(f"-samoa_restart {run.folder} -adr_tol_space 0.04")
    assert 0.02 < again.summary["estimate"] <= 0.04
    assert len(history(again)) == again.summary["steps"]


@pytest.mark.parallel([1, 2])
@pytest.mark.long
def test_a_users_own_functions_and_constants_may_change_between_steps():
    grid, rate = square().refined(2), fd.Constant(0.0)
    heating = fd.Function(fd.FunctionSpace(grid.mesh, "DG", 0)).assign(1)
    problem = Problem(b=lambda x, u, grad_u: rate * u, source=heating)
    solver = ADR(grid, problem, end_time=1, time_step=0.25, theta=1, min_level=4, max_level=4)
    solver.advance(0.5)
    rate.assign(4)
    heating.assign(6)
    solver.step()
    assert gathered(solver.grid, solver.snapshot()["u"]) == pytest.approx((0.5 + 1.5) / 2)


@pytest.mark.long
def test_rasters_series_and_formulas_without_derivatives_are_sampled(adr, tmp_path):
    (tmp_path / "d.asc").write_text(
        "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n2 2\n2 2\n"
    )
    (tmp_path / "in.csv").write_text("time,value\n0,0\n1,3\n")
    common = "-adr_diffusion d.asc -adr_neumann_1 in.csv -adr_source 'floor(x)' -samoa_max_level 4"
    run = adr(f"{common} -samoa_end_time 1 -adr_time_step 0.5 -adr_tol_space 9")
    assert run.summary["mass"]["final"] == pytest.approx(2 * 1.5 + 2)
    late = adr(f"{common} -samoa_end_time 2 -adr_time_step 0.5 -adr_tol_space 9")
    assert late.status == 1 and "-adr_neumann_1: it is given from t = 0 to 1" in late.err


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-adr_diffusion 'x - 0.9'", "-adr_diffusion: it must not be negative"),
        ("-adr_source 'log(y - 0.5)'", "-adr_source: it is nan"),
        ("-adr_source u", "unknown name 'u'"),
        ("-adr_reaction 'floor(u)'", "-adr_reaction: 'floor(u)' has no derivative"),
        ("-adr_reaction 'u/(1 - 1)'", "-adr_reaction: 'u/(1 - 1)' cannot be worked out"),
        ("-adr_exact 'x % 2'", "-adr_exact: it must be a formula that has derivatives"),
        ("-adr_dirichlet_7 0", "-adr_dirichlet_7: no part of the boundary has the id 7"),
        ("-adr_dirichlet_1 0 -adr_robin_1 1", "-adr_dirichlet_1 and -adr_robin_1 share edges"),
        ("-adr_theta 1.5", "-adr_theta must be a number at least 0 and at most 1"),
        ("-adr_scheme radau2 -adr_theta 1", "-adr_theta is for the schemes"),
        ("-adr_min_step 0.5 -adr_max_step 0.1", "-adr_max_step must be"),
        ("-adr_method upwind -samoa_degree 2", "-adr_method upwind is for -samoa_degree 1"),
        ("-samoa_degree 0", "-samoa_degree must be"),
        ("-samoa_min_level 5 -samoa_max_level 3", "-samoa_max_level must be"),
        ("-adr_steady", "needs a Dirichlet or a Robin boundary"),
        ("-adr_steady -adr_theta 1", "-adr_theta: a steady problem has no time"),
    ],
)
def test_bad_options_are_named(adr, options, cause):
    run = adr(f"-samoa_box 0,1,0,1 -samoa_end_time 1 {options}")
    assert run.status == 2
    assert fd.COMM_WORLD.rank or cause in run.err


def test_bad_terms_are_named():
    for problem, cause in [
        (Problem(a=lambda x, u, grad_u: u), "a must be a vector"),
        (Problem(a=lambda x, u, grad_u: fd.grad(u)), "use its argument grad_u"),
        (Problem(b=lambda u: u), r"b must be a function of \(x, u, grad_u\)"),
        (Problem(b=lambda x, u, grad_u: u, reaction="u"), "both b and reaction, but b replaces"),
        (Problem(velocity=1), "velocity must be a vector"),
    ]:
        with pytest.raises(sfd.InputError, match=cause):
            SteadyADR(square(), problem)


@pytest.mark.parametrize("solver", [ADR, SteadyADR])
def test_help_lists_the_keywords_that_go_to_the_base_class(solver):
    parameters = inspect.signature(solver.__base__).parameters.values()
    keywords = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    section = inspect.getdoc(solver).split("Other Parameters")[1].split("Attributes")[0]
    assert re.findall(r"^(\w+) : ", section, re.MULTILINE) == keywords
