import runpy

import firedrake as fd
import numpy as np
import pytest
from helpers import CHECKOUT, gathered, jittered_square, long, square
from matplotlib.image import imread

import samoa_fd as sfd
from samoa_fd.plugins.conservation_law import ConservationSystem


@pytest.fixture(scope="module")
def sod():
    return runpy.run_path(str(CHECKOUT / "demos" / "sod.py"))


def test_the_exact_solution_has_the_known_plateaus(sod):
    density = sod["exact_density"](np.array([0.2, 0.6, 0.8, 0.9]), 0.2)
    assert density == pytest.approx([1, 0.42632, 0.26557, 0.125], abs=1e-5)


@pytest.mark.parametrize("levels", [(2, 4), *long(((6, 8, 10),))])
def test_sods_tube_converges(sod, levels, tmp_path, figure):
    errors = np.array(sod["main"](tmp_path / "sod.png", levels))
    figure(errors=errors)
    assert (errors[1:] < errors[:-1] / 1.8).all() and errors[-1] < 0.05 / 2 ** (levels[-1] / 2)
    assert imread(tmp_path / "sod.png").std() > 0.05


@pytest.mark.long
@pytest.mark.parametrize("degree", [0, 2])
def test_sods_tube_converges_at_the_other_degrees(sod, degree, figure):
    tubes = [sod["tube"](degree=degree, max_level=level) for level in (6, 8)]
    for tube in tubes:
        tube.advance(0.2)
    figure(errors=(errors := np.array([sod["error"](tube) for tube in tubes])))
    assert errors[1] < errors[0] / (1.8 if degree else 1.4)


@pytest.mark.parallel([1, 2, 3])
def test_a_system_balances_and_restarts_on_any_ranks(sod, shared_path):
    whole, resumed = sod["tube"](min_level=0, max_level=5), sod["tube"](min_level=0, max_level=5)
    before = whole.masses()
    whole.advance(0.1)
    whole.save_checkpoint(shared_path / "sod.h5")
    resumed.load_checkpoint(shared_path / "sod.h5")
    for tube in (whole, resumed):
        tube.advance(0.2)
    fields = [gathered(each.grid, each.snapshot()["pressure"]) for each in (whole, resumed)]
    assert np.array_equal(*fields)
    assert resumed.masses() == pytest.approx(before + resumed.inflows(), abs=1e-14)
    assert resumed.inflows()[1] == pytest.approx((1 - 0.1) * 0.1 * 0.2)  # the ends' pressures
    assert resumed.probe([(0.7, 0.05)], "pressure") == pytest.approx(0.30313, rel=0.01)
    energy = fd.assemble(resumed.solution()[3] * fd.dx)
    assert energy == pytest.approx(fd.assemble(resumed.solution("energy") * fd.dx))
    assert energy == pytest.approx(before[3])


@pytest.mark.parametrize("degree", [1, *long(0, 2)])
@pytest.mark.parametrize(
    "initial",
    [
        [1, "where(x < 0.5, -6, 6)", 0, 19],  # opens a vacuum
        [1, 0, 0, "where(hypot(x - 0.4, y - 0.4) < 0.15, 1e4, 1e-6)"],
    ],
    ids=["vacuum", "blast"],
)
def test_density_and_pressure_stay_positive(sod, initial, degree):
    grid = sfd.SierpinskiGrid(jittered_square(4))
    gas = sod["gas"](grid, initial, {3: sod["wall"]}, degree=degree, min_level=1, max_level=6)
    before = gas.masses()
    # Degree 2 takes shorter steps, so it needs more of them until the blast has thinned the gas.
    for _ in range(300 if degree == 2 else 150):
        gas.step()
        fields = gas.snapshot()
        assert fields["density"].min() > 0 and fields["pressure"].min() > 0
    assert fields["density"].min() < 0.3
    assert gas.masses() == pytest.approx(before + gas.inflows(), abs=1e-13 * before[3])


@pytest.mark.parallel([2, 3])
def test_ranks_change_no_bit(sod):
    fields = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        initial, sides = [1, 0, 0, "where(hypot(x, y) < 0.3, 9, 1)"], {3: sod["wall"]}
        gas = sod["gas"](square(comm=comm), initial, sides, min_level=0, max_level=8)
        gas.advance(0.3)
        fields.append(gathered(gas.grid, gas.snapshot()["pressure"]))
    assert np.array_equal(*fields)


@pytest.mark.long
def test_a_system_runs_as_a_plugin(cli, tmp_path, monkeypatch):
    (tmp_path / "my_tube.py").write_text(
        "import runpy\nfrom samoa_fd.toolkit import Plugin\n"
        f"tube = runpy.run_path({str(CHECKOUT / 'demos' / 'sod.py')!r})['tube']\n"
        "PLUGIN = Plugin(description='Sod.', options=[], build=lambda _: tube(max_level=6))\n"
    )
    (package := tmp_path / "my_tube-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: my_tube\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[samoa_fd.plugins]\ntube = my_tube:PLUGIN\n")
    (tmp_path / "p.csv").write_text("a,0.58,0.05\n")
    monkeypatch.syspath_prepend(tmp_path)
    run = cli("-samoa_end_time 0.1 -samoa_probes p.csv", "tube")
    run = cli(f"-samoa_restart {run.folder} -samoa_end_time 0.2", "tube")
    assert run.probes[-1] == pytest.approx([0.2, 0.42632], rel=0.01)
    assert b"pressure" in next(run.folder.glob("*.vtu")).read_bytes()


def acoustics(grid, **options):
    """p_t + div v = -p, and v_t + grad p = -v."""
    arguments = {
        "names": ["p", "v_x", "v_y"],
        "flux": lambda u: [[u[1], u[2]], [u[0], 0], [0, u[0]]],
        "wave_speed": lambda u, n: 1,
        "source": lambda u: -u,
        "initial": lambda x: wave(x, 0),
        "boundaries": dict.fromkeys((1, 2, 3, 4), lambda u, n, x, t: wave(x, t)),
    }
    return ConservationSystem(grid, **arguments | options)


def wave(x, t):
    return fd.exp(-t) * fd.sin(3 * x[0] + 4 * x[1] - 5 * t) * fd.as_vector([1, 0.6, 0.8])


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
def test_sources_and_changing_boundary_states_keep_the_order(degree, rng, figure):
    points, errors = rng.uniform(0, 1, (2000, 2)), []
    for level in (8, 10):
        sound = acoustics(square(), degree=degree, min_level=level, max_level=level)
        before = sound.masses()
        sound.advance(0.5)
        exact = np.exp(-0.5) * np.sin(points @ (3, 4) - 2.5)
        errors.append(np.abs(sound.probe(points) - exact).mean())
        assert sound.masses() == pytest.approx(before + sound.inflows(), abs=1e-13)
    figure(order=(order := np.log2(errors[0] / errors[1])))
    assert order > degree + 0.7


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"flux": lambda u: u}, r"`flux` must have the shape \(3, 2\)"),
        ({"flux": lambda u: [[1, 2], [3]]}, "`flux` must give UFL"),
        ({"wave_speed": lambda u: 1}, r"`wave_speed` must be a function of \(u, n\)"),
        ({"initial": [1, 2]}, "`initial` must have 3 components"),
        ({"boundaries": {1: "wall"}}, r"boundaries\[1\] must be a function"),
        ({"boundaries": {9: "open"}}, "no part of the boundary"),
        ({"outputs": {"p": lambda u: u[0]}}, "no name may come twice"),
        ({"source": lambda u: u * fd.CellVolume(fd.UnitSquareMesh(1, 1))}, "holds a CellVolume"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(sfd.InputError, match=words):
        acoustics(square(), **options)


@pytest.mark.parallel([1, 2])
def test_states_that_are_not_admissible_say_where(sod):
    def gas(initial):
        return sod["gas"](square(), initial, {3: sod["wall"]}, max_level=6)

    with pytest.raises(sfd.InputError, match=r"not above 0, near x = 0\.[789]"):
        gas([1, 0, 0, "where(x > 0.75, -1, 1)"])


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_a_blow_up_is_an_error_on_all_ranks():
    sound = acoustics(square(), source=lambda u, t: fd.sqrt(0.1 - t) * u, max_level=4, degree=1)
    with pytest.raises(sfd.SimulationError, match=r"blew up at t = 0\.1"):
        sound.advance(1)
