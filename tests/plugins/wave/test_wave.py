"""The wave plugin: its orders, its balances of energy and mass, and its adaptive grid."""

import shlex

import firedrake as fd
import numpy as np
import pytest
from helpers import CHECKOUT, jittered_square, long, randomly_adapted, square
from scipy.special import j0

from samoa_fd import SierpinskiGrid, migrate
from samoa_fd.plugins.wave import Wave
from samoa_fd.plugins.wave._algebra import _Solver
from samoa_fd.toolkit import forest_of, numbering_of

SCHEMES = ["crank_nicolson", "stormer_verlet", "leapfrog"]
FIXED = dict.fromkeys((1, 2, 3, 4), "fixed")
HUMP = "exp(-100*((x - 0.45)**2 + (y - 0.5)**2))"
POINTS = np.random.default_rng(0).uniform(0, 1, (4000, 2))
X, Y = POINTS.T


def rms(values):
    return np.sqrt(np.mean(values**2))


def orders(errors):
    return -np.diff(np.log2(errors))


@pytest.mark.parametrize("degree", [1, *long(2, 3)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_energy_is_conserved_for_1000_steps_with_output_at_any_time(scheme, degree, rng, figure):
    data = {"speed": "1 + x", "density": "2 - y", "initial": HUMP, "boundaries": {1: "fixed"}}
    wave = Wave(square().refined(7), scheme=scheme, degree=degree, adapt_every=0, **data)
    while len(wave.history) <= 1000:
        wave.advance(wave.time + rng.uniform(0, 5) * wave.time_step)
    drift = abs(wave.history[:, 1] / wave.energy["initial"] - 1).max()
    figure(drift=drift)
    assert drift < 1e-12


@pytest.mark.parametrize("degree", [1, 2, *long(3)])
@pytest.mark.parametrize("scheme", ["crank_nicolson", "leapfrog"])
def test_order_in_space_with_the_default_step(scheme, degree, figure):
    errors, mode = [], {"initial": "sin(pi*x)*sin(2*pi*y)", "boundaries": FIXED, "adapt_every": 0}
    for level in (6, 8, 10) if degree > 1 else (8, 10, 12):
        wave = Wave(square().refined(level), scheme=scheme, degree=degree, **mode)
        wave.advance(0.3)
        exact = np.sin(np.pi * X) * np.sin(2 * np.pi * Y) * np.cos(5**0.5 * np.pi * 0.3)
        errors.append(rms(wave.probe(POINTS) - exact))
    figure(orders=orders(errors))
    assert orders(errors) == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_order_in_time_with_a_source_and_moving_boundaries(scheme, figure):
    """The elements hold u = (1 + x²) cos 3t exactly, and no step ends at the end time."""
    u, errors = "(1 + x**2)*cos(3*t)", []
    data = {"density": "1 + x", "source": "-(9*(1 + x)*(1 + x**2) + 2 + 4*x)*cos(3*t)"}
    data |= {"initial": u, "boundaries": {1: u, 2: u}, "degree": 2, "adapt_every": 0}
    for step in (0.02, 0.01, 0.005):
        wave = Wave(square().refined(2), scheme=scheme, time_step=step, **data)
        wave.advance(0.7137)
        errors.append(rms(wave.probe(POINTS) - (1 + X**2) * np.cos(3 * 0.7137)))
    figure(orders=orders(errors))
    assert orders(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(("degree", "level"), [(1, 16), *long((2, 13))])
def test_a_ring_is_as_accurate_as_on_the_uniform_grid(degree, level, figure):
    # Hankel's transform of the hump, by the midpoint rule
    k, r = (np.arange(2000) + 0.5) * 0.125, np.linspace(0, 1.5, 1500)
    profile = j0(np.outer(r, k)) @ (k / 800 * np.exp(-(k**2) / 1600) * np.cos(0.6 * k)) * 0.125
    points = 2 * POINTS - 1
    exact, results = np.interp(np.hypot(*points.T), r, profile), []
    hump = {"initial": "exp(-400*(x**2 + y**2))", "degree": degree, "max_level": level}
    for every in (None, 0):
        wave = Wave(square(2, centred=True), adapt_every=every, **hump)
        wave.advance(0.6)
        results.append([rms(wave.probe(points) - exact) / rms(exact), wave.cell_updates])
    error, updates = np.divide(*results)
    figure(uniform_error=results[1][0], error_ratio=error, update_ratio=updates)
    assert results[1][0] < 0.06 and error < 1.02 and updates < 0.5


def test_a_driven_pulse_splits_at_an_interface_by_the_impedances():
    grid, pulse = SierpinskiGrid.rectangle(8, 1, 4, 0.5), "exp(-50*(t - 0.6)**2)"
    wave = Wave(grid, density="where(x < 2, 1, 3)", boundaries={1: pulse}, max_level=10)
    wave.advance(3.6)
    assert wave.probe([(1, 0.2), (3, 0.2)]) == pytest.approx([-0.5, 0.5], abs=0.01)
    assert wave.energy["boundary"] == pytest.approx(0.5 * np.sqrt(50 * np.pi / 2), rel=0.01)
    assert wave.grid.num_cells < 0.8 * 2**14


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("scheme", "degree"), [("leapfrog", 1), ("cn", 2), *long(("verlet", 3))])
def test_energy_and_mass_balance_and_a_restart_agrees(scheme, degree, shared_path):
    data = {"speed": "1 + y", "density": "1 + x*x", "initial": HUMP, "initial_rate": HUMP}
    data |= {"boundaries": {1: "absorbing", 2: "fixed", 3: "0.01*sin(9*t)*(1 - x)"}}
    data |= {"source": f"20*t*{HUMP}", "scheme": scheme, "degree": degree, "tolerance": 10}
    grid = SierpinskiGrid(jittered_square(3))
    wave, other = (Wave(grid, min_level=1, max_level=7 - degree, **data) for _ in range(2))
    mass = wave.mass()
    wave.advance(0.21)
    wave.save_checkpoint(shared_path / "wave.h5")
    other.load_checkpoint(shared_path / "wave.h5")
    for each in (wave, other):
        each.advance(0.4)
    initial, final, *changes = wave.energy.values()
    assert all(changes) and final == pytest.approx(initial + sum(changes), rel=1e-11)
    assert wave.mass() == pytest.approx(mass + wave.inflow, rel=1e-11)
    assert other.probe(POINTS) == pytest.approx(wave.probe(POINTS), abs=1e-11)
    x, _ = fd.SpatialCoordinate(wave.grid.mesh)
    assert fd.assemble((1 + x * x) * wave.u * fd.dx) == pytest.approx(wave.mass(), rel=1e-4)


@pytest.mark.parametrize("degree", [1, 2, *long(3, 4)])
def test_a_snapshot_has_the_values_at_the_corners(degree):
    wave = Wave(square().refined(3), initial="x + 3*y", degree=degree, adapt_every=0)
    assert wave.snapshot()["u"] == pytest.approx(forest_of(wave.grid).corners() @ [1, 3])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [2, *long(1, 3, 4)])
def test_the_transfer_is_the_l2_projection(degree, rng):
    roots = SierpinskiGrid(jittered_square(2))
    old, new = (randomly_adapted(roots.refined(2), rng, 4) for _ in range(2))
    data = {"initial": "sin(9*x)*cos(7*y)", "density": 3, "scheme": "cn", "degree": degree}
    wave = Wave(old, adapt_every=0, min_level=0, **data)
    expected = migrate(wave.u, new)
    wave._transfer(forest_of(new), wave.time_step)
    found = numbering_of(wave.grid).coefficients(wave.u)
    assert found == pytest.approx(numbering_of(new).coefficients(expected), abs=1e-9)


def test_merged_cells_keep_a_plane_far_from_the_origin():
    mesh = jittered_square(2)
    mesh.coordinates.dat.data[...] += 1e10
    roots = SierpinskiGrid(mesh)
    wave = Wave(roots.refined(7), initial="x - 1e10", degree=2, adapt_every=0)
    wave._transfer(forest_of(roots), wave.time_step)
    assert wave.snapshot()["u"] == pytest.approx(
        forest_of(roots).corners()[..., 0] - 1e10, abs=1e-4
    )


@pytest.mark.parametrize("side", [1, 1e-9])
def test_a_lasting_matrix_is_factored_unless_the_user_chooses_a_solver(side, monkeypatch):
    solve, methods, results = _Solver.solve, [], []

    def noting(solver, *vectors):
        solve(solver, *vectors)
        methods.append(solver._krylov.pc.getType())

    monkeypatch.setattr(_Solver, "solve", noting)
    data = {"initial": f"cos(9*x/{side})", "speed": side, "degree": 2, "max_level": 6}
    for given, method in [
        ({"adapt_every": 0}, "cholesky"),
        ({"adapt_every": 0, "solver_parameters": {"ksp_rtol": 1e-13}}, "jacobi"),
        ({"adapt_every": 5, "min_level": 6}, "jacobi"),
    ]:
        wave = Wave(square(side), **data, **given)
        wave.advance(0.2)
        results.append(wave.probe(side * POINTS))
        assert methods[-1] == method
    assert np.ptp(results, axis=0).max() < 1e-10


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("-wave_speed x-0.5", "-wave_speed"),
        ("-wave_density 1+t", "-wave_density"),
        ("-wave_scheme euler", "-wave_scheme"),
        ("-wave_cfl 1.1", "-wave_cfl"),
        ("-wave_time_step 1", "-wave_time_step"),
        ("-wave_bc_7 fixed", "-wave_bc_7"),
        ("-samoa_degree 0", "-samoa_degree"),
    ],
)
def test_bad_input_names_its_option(cli, options, named):
    run = cli(f"-samoa_box 0,1,0,1 -samoa_max_level 4 -samoa_end_time 1 {options}", "wave")
    assert run.status == 2 and named in run.err


@pytest.mark.long
def test_the_demo_loses_energy_through_its_open_sides_alone(cli):
    energy = cli(f"-options_file '{CHECKOUT}/demos/ring_wave.opts'", "wave").summary["energy"]
    assert energy["initial"] == pytest.approx(np.pi / 2, rel=0.02)
    assert 0.3 < energy["final"] / energy["initial"] < 0.6 and abs(energy["migration"]) < 1e-4


@pytest.mark.long
def test_the_manuals_command_keeps_the_humps_energy(cli):
    command = (CHECKOUT / "docs/wave.md").read_text().split("```sh")[1].split("```")[0]
    summary = cli(shlex.join(shlex.split(command)[2:]), "wave").summary
    assert summary["energy"]["final"] == pytest.approx(np.pi / 2, rel=0.005)
