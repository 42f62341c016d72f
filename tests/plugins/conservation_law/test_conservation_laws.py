import firedrake as fd
import numpy as np
import pytest
from helpers import CHECKOUT, gathered, imbalance, jittered_square, long, marks_on, square
from matplotlib.image import imread

import samoa_fd as sfd
from samoa_fd.plugins.conservation_law import ConservationLaw
from samoa_fd.toolkit import ModalBasis, forest_of

# Each formula and degree is compiled anew, so the quick tests keep to few.
BURGERS, BUCKLEY = "u**2/2", "u**2/(u**2 + (1 - u)**2/4)"
PIECEWISE = "where(u < 0.5, u*(1 - u)/4, u**2/2 - u/2 + 3/16)"
ROOT, KINKED = "u*sqrt(abs(u))", "min(2*u, 1 - u)"
MONOTONE = ["godunov", "rusanov", "upwind"]
LINE = np.column_stack([np.linspace(-0.999, 0.999, 3001), np.full(3001, 0.0123)])


def as_numpy(formula):
    return lambda u: eval(formula, vars(np) | {"min": np.minimum, "max": np.maximum, "u": u})  # noqa: S307


def entropy_solution(flux, left, right, speeds):
    """The entropy solution of a Riemann problem at x/t, by Osher's formula."""
    u = np.linspace(left, right, 2001)
    return u[(np.sign(right - left) * (as_numpy(flux)(u) - speeds[:, None] * u)).argmin(axis=1)]


def strip(flux, initial, level, **options):
    grid = sfd.SierpinskiGrid.rectangle(32, 1, 2, 1 / 16, origin=(-1, 0))
    return ConservationLaw(
        grid, flux_x=flux, initial=initial, min_level=0, max_level=level, **options
    )


def riemann_errors(flux, left, right, end, levels=(2, 6), **options):
    """The mean error along the strip at each level, relative to the initial jump."""
    errors = []
    for level in levels:
        law = strip(flux, f"where(x < 0, {left}, {right})", level, **options)
        mass = law.mass()
        law.advance(end)
        assert law.mass() == pytest.approx(mass + law.inflow, abs=1e-13 * abs(left - right) / 8)
        errors.append(
            np.abs(law.probe(LINE) - entropy_solution(flux, left, right, LINE[:, 0] / end)).mean()
        )
    return np.array(errors) / abs(left - right)


def unclipped_range(law):
    """The polynomials' range over many points in each cell, without the outputs' clipping."""
    state = law.export_state()
    basis = ModalBasis(state.scalars["degree"])
    weights = np.array([(i, j, 8 - i - j) for i in range(9) for j in range(9 - i)]) / 8
    values = gathered(law.grid, state.arrays["conserved"][:, 0] @ basis.at(weights).T)
    return values.min(), values.max()


@pytest.mark.parametrize("degree", [1, *long(0, 2)])
@pytest.mark.parametrize("flux", ["godunov", *long("rusanov", "upwind")])
def test_burgers_shock_moves_at_the_rankine_hugoniot_speed(degree, flux, figure):
    law = strip(BURGERS, "where(x < -0.5, 2, -0.5)", 6, degree=degree, numerical_flux=flux)
    positions = []
    for time in (0.1, 1.7):
        law.advance(time)
        positions.append(LINE[(law.probe(LINE) < 0.75).argmax(), 0])
    figure(speed=(speed := np.diff(positions) / 1.6).round(4).tolist())
    assert speed == pytest.approx(0.75, rel=0.005)


@pytest.mark.parametrize("degree", [0, 1, *long(2)])
@pytest.mark.parametrize("flux", MONOTONE)
def test_the_transonic_fan_opens(degree, flux, figure):
    errors = riemann_errors(BURGERS, -1, 1, 0.5, degree=degree, numerical_flux=flux)
    figure(errors=errors)  # an expansion shock would leave 0.125
    assert errors[1] < (0.004 if degree == 0 else 0.001) and errors[1] < errors[0] / 2.5


def error_bound(flux, left, degree, numerical):
    """For `riemann_errors` at level 6. A jump that is one finest cell off gives 1/256."""
    if degree == 0:
        return 5 / 256
    # The limiter makes cells constant at a shock across an inflection of the flux, to keep the
    # entropy condition. That raises these errors from 0.0017 or less, with Rusanov's flux, to
    # 0.00303 for Buckley and Leverett's, 0.0032 for PIECEWISE and 0.0042 for ROOT.
    if numerical == "rusanov" and (flux == PIECEWISE or (flux, left, degree) == (BUCKLEY, 1, 1)):
        return 0.0033
    if flux == ROOT:
        return 0.0043
    # This flux is linear on each side of its kink, so both waves are contact discontinuities,
    # which nothing sharpens once they have spread. They hold 97 % of an error of 0.0039.
    if flux == KINKED and degree == 1:
        return 0.0041
    return 0.003


@pytest.mark.parametrize("degree", [1, *long(0, 2)])
@pytest.mark.parametrize("numerical", ["godunov", *long("rusanov", "upwind")])
@pytest.mark.parametrize(
    ("flux", "left", "right", "end"),
    [
        (BUCKLEY, 1, 0, 0.4),
        *long(
            ("u*(1 - u)", 1, 0.1, 0.7),
            (BUCKLEY, -3, 3, 0.3),
            ("u*(1 - u)", 0.1, 0.6, 1),
            ("(u**2 - 1)*(u**2 - 4)/4", 2, -2, 0.25),
            (PIECEWISE, 1, 0, 1.5),
            ("sin(u)", 0.05, 12.5, 0.8),
            (ROOT, -1, 1, 0.5),
            (KINKED, 1, 0, 0.4),
        ),
    ],
)
def test_any_flux_reaches_its_entropy_solution(flux, left, right, end, degree, numerical, figure):
    errors = riemann_errors(flux, left, right, end, degree=degree, numerical_flux=numerical)
    figure(errors=errors)
    assert errors[1] < error_bound(flux, left, degree, numerical)
    assert errors[1] < errors[0] / (2.3 if degree else 1.9)


@pytest.mark.parametrize(
    ("formula", "left", "right"),
    [
        ("max(sin(5*u), abs(u - 0.3) - 1.2)", *states)
        for states in [(-2, 2), (2, -2), (0.4, -0.1), (0.5, 1.4), (-0.9, 0.2)]
    ],
)
def test_godunovs_flux_is_the_extremum_between_the_states(formula, left, right):
    grid = sfd.SierpinskiGrid.rectangle(1, 1, 1, 1)
    sides = {1: left, 2: "wall", 3: "wall", 4: "wall"}
    law = ConservationLaw(
        grid, flux_x=formula, initial=right, boundaries=sides, degree=0, max_level=0
    )
    law.step()
    states = np.linspace(left, right, 2_000_001)
    values = as_numpy(formula)(states)
    extreme = values.min() if left < right else values.max()
    assert law.inflow / law.time == pytest.approx(extreme, abs=1e-5)
    assert law.time <= 0.5 / np.abs(np.diff(values) / np.diff(states)).max()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("flux", MONOTONE)
def test_mass_and_bounds_survive_steps_and_any_migration(degree, flux, rng, figure):
    law = ConservationLaw(
        sfd.SierpinskiGrid(jittered_square(5)),
        flux_x=BURGERS,
        initial="where(sin(23*x)*sin(17*y) > 0.1, 1, -0.5)",
        boundaries={1: "0.25 + 0.75*sin(9*y + 20*t)", 2: -0.4},
        numerical_flux=flux,
        degree=degree,
        min_level=0,
        max_level=5,
    )
    mass = law.mass()
    for _ in range(6):
        for _ in range(2):
            low, high = unclipped_range(law)
            assert low >= -0.5 - 1e-14 and high <= 1 + 1e-14
            law.step()
        law.adapt(
            marks_on(law.grid, rng.choice([-3, -1, 2], law.grid.num_cells, p=[0.6, 0.3, 0.1]))
        )
    law.advance(0.5)
    figure(imbalance=imbalance(law, mass))
    assert imbalance(law, mass) < 1e-13 and abs(law.inflow) > 1e-3
    assert fd.assemble(law.solution() * fd.dx) == pytest.approx(law.mass(), rel=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_smooth_waves_converge_at_the_degree_plus_one(degree, rng, figure):
    points, errors = rng.uniform(0, 1, (4000, 2)), []
    exact = np.zeros(len(points))
    for _ in range(100):  # along the characteristics, before they cross
        exact = 1 + np.sin(2 * np.pi * (points.sum(axis=1) - 0.1 * exact)) / 2
    for level in (5, 7):
        law = ConservationLaw(
            sfd.SierpinskiGrid(fd.PeriodicUnitSquareMesh(4, 4)),
            flux_x=BURGERS,
            initial="1 + sin(2*pi*(x + y))/2",
            degree=degree,
            min_level=level,
            max_level=level,
        )
        law.advance(0.1)
        errors.append(np.abs(law.probe(points) - exact).mean())
    figure(order=(order := np.log2(errors[0] / errors[1])))
    assert order > degree + 0.8


@pytest.mark.long
def test_adapting_saves_updates_and_no_accuracy(figure):
    runs = []
    for lowest in (6, 13):
        grid, initial = square(2, centred=True), "where(x < -0.5, -0.5, where(x < 0.2, 1, 0))"
        law = ConservationLaw(grid, flux_x=BURGERS, initial=initial, min_level=lowest, max_level=13)
        law.advance(0.8)
        exact = np.where(LINE[:, 0] < 0.6, np.clip((LINE[:, 0] + 0.5) / 0.8, -0.5, 1), 0)
        runs.append((np.abs(law.probe(LINE) - exact).mean(), law.cell_updates))
    error, updates = np.divide(*runs)
    figure(error=error, updates=updates)
    assert error < 1.05 and updates < 0.5


def test_an_inflow_that_starts_from_rest_is_not_stepped_over():
    law = strip(BURGERS, 0, 4, boundaries={1: "where(0.3 < t < 0.5, 1, 0)"})
    law.advance(1)
    assert law.mass() * 16 == pytest.approx(0.2 / 2, rel=0.05)


def test_a_constant_stays_exact_and_a_still_field_steps_to_any_time():
    for value in (0.7, 0):
        grid = sfd.SierpinskiGrid(jittered_square(4))
        law = ConservationLaw(grid, flux_x=BURGERS, initial=value, degree=2, max_level=3)
        law.advance(0.2)
        law.step()
        assert unclipped_range(law) == (value, value) and 0.2 < law.time < 1


@pytest.mark.long
def test_a_flux_may_be_ufl_of_place_time_and_constants():
    rate = fd.Constant(2.0)
    law = ConservationLaw(
        square(2, centred=True),
        flux_x=lambda u, x, t: -rate * t * x[1] * u,
        flux_y=lambda u, x, t: rate * t * x[0] * u,
        initial="where(hypot(x - 0.5, y) < 0.25, 1, 0)",
        max_level=11,
    )
    law.advance(1)
    rate.assign(-1)
    law.advance(1.2)
    angle = 1 - (1.2**2 - 1) / 2
    forest, means = forest_of(law.grid), law.snapshot()["u"].mean(axis=1)
    centre = (means * forest.areas()) @ forest.corners().mean(axis=1) / law.mass()
    assert centre == pytest.approx(0.5 * np.array([np.cos(angle), np.sin(angle)]), abs=0.003)
    low, high = unclipped_range(law)
    assert low > -1e-12 and high < 1 + 1e-12


@pytest.mark.long
def test_walls_keep_the_mass_while_the_bounds_widen():
    law = strip("u*(1 - u)", 0.3, 3, boundaries={1: "wall", 2: "wall"})
    law.advance(1)
    assert law.mass() == pytest.approx(0.3 / 8, rel=1e-14, abs=0)
    # Once the jam stands still, its cells are due up to 5e-17 in each stage, which is under half
    # the spacing of doubles below 1. Rounding that away loses up to 3e-17 of the mass in a step,
    # and 6e-14 in these 2,600 steps.
    law.advance(6)
    assert law.inflow == 0 and law.mass() == pytest.approx(0.3 / 8, rel=1e-13, abs=0)
    assert law.probe([(0.3, 0.01), (0.5, 0.01)]) == pytest.approx([0, 1], abs=1e-6)


def test_the_central_flux_follows_a_smooth_wave():
    law = strip(BURGERS, "1 + exp(-20*x**2)/100", 2, degree=0, numerical_flux="central")
    law.advance(0.5)
    assert law.probe(LINE).max() == pytest.approx(1.01, abs=3e-4)  # Godunov's loses 1e-3


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("degree", [*long(0, 1), 2])
def test_ranks_and_a_restart_change_no_bit(degree, shared_path):
    def build(comm):
        return ConservationLaw(
            square(comm=comm),
            flux_x=BURGERS,
            initial="where(hypot(x - 0.3, y - 0.3) < 0.2, 1, -0.3)",
            boundaries={1: "5*t*y"},
            degree=degree,
            min_level=0,
            max_level=9,
        )

    alone, first, second = build(fd.COMM_SELF), build(fd.COMM_WORLD), build(fd.COMM_WORLD)
    for law in (alone, first):
        law.advance(0.25)
    first.save_checkpoint(shared_path / "law.h5")
    second.load_checkpoint(shared_path / "law.h5")
    for law in (alone, second):
        law.advance(0.35)
    assert second.grid.checksum() == alone.grid.checksum() and second.inflow == alone.inflow
    assert np.array_equal(gathered(second.grid, second.snapshot()["u"]), alone.snapshot()["u"])


@pytest.mark.parallel([1, 2])
def test_the_command_line_takes_a_series_and_restarts(cli, shared_path):
    (shared_path / "p.csv").write_text("behind,0.2,0.05\nahead,0.6,0.05\n")
    (shared_path / "in.csv").write_text("time,value\n0,1\n9,1\n")
    options = f"-samoa_box 0,1,0,0.1 -cl_flux_x {BURGERS} -cl_bc_1 in.csv -samoa_probes p.csv"
    options += " -samoa_max_level 6 -samoa_output_interval 0"
    run = cli(f"{options} -samoa_end_time 1", "conservation_law")
    assert run.probes[-1] == pytest.approx([1, 1, 0], abs=1e-6)
    run = cli(f"-samoa_restart {run.folder} -samoa_end_time 1.6", "conservation_law")
    assert run.probes[-1] == pytest.approx([1.6, 1, 1], abs=1e-6)
    assert run.summary["mass"] == pytest.approx({"initial": 0, "final": 0.08, "inflow": 0.08})
    refused = cli(f"-samoa_restart {run.folder} -samoa_degree 0", "conservation_law")
    assert refused.status == 2
    assert fd.COMM_WORLD.rank or "has degree 1 and this run has degree 0" in refused.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "-cl_flux_x: it or -cl_flux_y is required"),
        ("-cl_flux_x v**2", "-cl_flux_x: 'v**2' uses the unknown name"),
        ("-cl_flux_y floor(u)", "-cl_flux_y: 'floor(u)' has no derivative"),
        ("-cl_flux_x u -cl_initial u", "-cl_initial"),
        ("-cl_flux_x u -cl_bc_7 1", "-cl_bc_7: no part of the boundary"),
        ("-cl_flux_x u -cl_numerical_flux roe", "-cl_numerical_flux"),
        ("-cl_flux_x u -samoa_degree 3", "-samoa_degree must be"),
        ("-cl_flux_x u -cl_cfl 2", "-cl_cfl must be at most 1"),
        ("-cl_flux_x u -samoa_min_level 9", "-samoa_max_level must be"),
        ("-cl_flux_x sqrt(u)+(u>3) -cl_initial x-0.5", "-cl_flux_x is not finite near u = -0."),
        ("-cl_flux_x sqrt(u)+(u>3) -cl_initial x>0.5", "-cl_flux_x has no finite wave speed"),
        ("-cl_flux_x sqrt(u)+(u>3) -cl_initial 2+2*x", "-cl_flux_x jumps"),
        *long(("-cl_flux_y sqrt(abs(u)) -cl_initial x-0.3", "-cl_flux_y has no finite wave speed")),
    ],
)
def test_bad_input_is_named(cli, options, words):
    common = "-samoa_box 0,1,0,1 -samoa_end_time 1 -samoa_degree 0 -samoa_max_level 4"
    run = cli(f"{common} {options}", "conservation_law")
    assert run.status == 2 and words in run.err


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
def test_the_kpp_demo_keeps_the_spiral_of_the_monotone_scheme(
    cli, shared_path, degree, rng, figure
):
    points = rng.uniform((-2, -2.5), (2, 1.5), (2000, 2))
    rows = (f"p{k},{x},{y}\n" for k, (x, y) in enumerate(points))
    (shared_path / "p.csv").write_text("".join(rows))
    options = (
        f"-options_file '{CHECKOUT}/demos/kpp.opts' -samoa_probes p.csv -samoa_probe_interval 1"
    )
    monotone = cli(f"{options} -samoa_degree 0 -samoa_max_level 17", "conservation_law").probes
    run = cli(f"{options} -samoa_degree {degree}", "conservation_law")
    figure(gap=(gap := np.abs(run.probes[-1] - monotone[-1]).mean() / (3.25 * np.pi)))
    assert gap < 0.006
    mass = run.summary["mass"]
    assert mass["final"] == pytest.approx(mass["initial"] + mass["inflow"], rel=1e-13)
    # The mass itself is not constant to rounding: the front's numerical precursor reaches the open
    # boundary at x = 2 with a height of up to 2e-6, and takes up to 2e-10 of the mass out.
    assert abs(mass["inflow"]) < 1e-9 * mass["initial"]
    assert imread(run.folder / "solution.png").std() > 0.05
