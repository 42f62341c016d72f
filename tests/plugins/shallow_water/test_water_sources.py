"""A bed that moves, rivers, rain, regions and hazard maps."""

import firedrake as fd
import numpy as np
import pytest
from helpers import centres, imbalance, long, marks_on, means, square
from lakes import ISLANDS
from test_ranks_water import after, results_of

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import Region, ShallowWater, Subfault
from samoa_fd.toolkit import forest_of

G = 9.81
both_degrees = pytest.mark.parametrize("degree", [0, 1])


def channel(length, blocks=16):
    return sfd.SierpinskiGrid.rectangle(blocks, 1, length, length / blocks)


@both_degrees
def test_a_displacement_lifts_bed_and_water_alike_and_leaves_far_coasts_at_rest(degree):
    problem = {"bed": ISLANDS, "degree": degree, "min_level": 2, "max_level": 13}
    lift = "0.1*exp(-((x - 0.15)**2 + (y - 0.2)**2)/0.003)"
    still, lifted = (ShallowWater(square(), displacement=d, **problem) for d in (None, lift))
    assert lifted.mass() == pytest.approx(still.mass(), rel=1e-13)
    assert lifted.probe([(0.15, 0.2)]) == pytest.approx(0.1, rel=0.03)
    lifted.advance(0.005)
    assert np.abs(means(lifted, "velocity")[centres(lifted.grid)[0] > 0.6]).max() < 1e-10


def test_a_fault_from_python_raises_the_sea_and_the_land():
    place = {"x": 5e4, "y": 5e4, "depth": 5e3, "length": 3e4, "width": 1e4}
    fault = Subfault(**place, strike=0, dip=30, rake=90, slip=5)
    water = ShallowWater(square(1e5), bed="where(y < 5e4, -100, 10)", fault=[fault], max_level=12)
    sea, land = water.probe([(5.1e4, 4.5e4), (5.1e4, 5.5e4)])
    assert sea > 1 and land - 10 == pytest.approx(sea, rel=0.02)


def test_a_floor_that_rises_late_and_slowly_makes_the_linear_wave(figure):
    """The grid is coarse until then. With g = h = 1, each half runs off at the speed 1."""
    start, duration, width, end = 20, 3, 1.5, 32

    def hump(x):
        return 1e-3 * np.exp(-(((x - 30) / width) ** 2))

    water = ShallowWater(
        channel(60),
        bed=-1,
        gravity=1,
        displacement=lambda x, y, t: hump(x) * np.clip((t - start) / duration, 0, 1),
        min_level=0,
        max_level=8,
    )
    initial = water.mass()
    assert water.grid.num_cells == 32
    water.advance(end)
    x, ages = np.linspace(1, 59, 200), end - start - np.linspace(0, duration, 500)[:, None]
    exact = (hump(x - ages) + hump(x + ages)).mean(axis=0) / 2
    error = np.abs(water.probe(np.column_stack([x, 1 + 0 * x])) - exact).max() / exact.max()
    figure(error=error)
    assert error < 0.03 and imbalance(water, initial) < 1e-13


def test_a_dtopo_file_moves_the_bed_within_its_own_box(cli, tmp_path):
    header = "3 mx\n3 my\n2 mt\n40 xlower\n40 ylower\n0 t0\n10 dx\n10 dy\n0.1 dt\n"
    (tmp_path / "quake.tt3").write_text(header + "0 0 0\n" * 4 + "0 2 0\n0 0 0\n")
    (tmp_path / "p.csv").write_text("name,x,y\ntop,50,50\nfar,10,10\n")
    common = "-samoa_box 0,100,0,100 -sw_displacement quake.tt3 -samoa_probes p.csv"
    run = cli(f"{common} -sw_bed 5 -samoa_end_time 0.2 -samoa_probe_interval 0.05")
    assert pytest.approx(np.array([[5, 6, 7, 7, 7], [5] * 5])) == run.probes[:, 1:].T


@pytest.mark.parametrize("degree", [0, *long(1)])
def test_a_river_onto_a_dry_slope_brings_its_discharge_and_finds_mannings_depth(degree):
    flow, slope, manning = 1.0, 1e-3, 0.03
    normal = (manning * flow / np.sqrt(slope)) ** 0.6
    water = ShallowWater(
        channel(1600),
        bed=f"-{slope}*x",
        surface=-9,
        manning=manning,
        discharge={1: 100 * flow},
        boundaries={2: normal - 1600 * slope},
        degree=degree,
        max_level=5,
    )
    water.advance(8000)
    assert imbalance(water, 0) < 1e-12
    assert means(water, "depth") == pytest.approx(normal, rel=0.03)


def test_a_hydrograph_enters_by_the_channel_and_is_all_there(tmp_path):
    (tmp_path / "q.csv").write_text("time,discharge (m3/s)\n5,0\n10,0.4\n15,0\n")
    valley = "where(abs(y - 6.3) < 0.8, 0, 2)"
    water = ShallowWater(square(10), bed=valley, discharge={1: tmp_path / "q.csv"}, max_level=12)
    for time in (5, 10, 15, 20):
        water.advance(time)
    assert water.mass() == pytest.approx(2, rel=1e-12) and imbalance(water, 0) < 1e-12
    assert means(water, "depth")[abs(centres(water.grid)[1] - 6.3) > 1.2].max() == 0


@pytest.mark.parametrize("degree", [0, *long(1)])
def test_rain_on_a_dry_slope_runs_off_as_the_kinematic_wave(degree, figure):
    rain, slope, manning = 1e-4, 0.005, 0.03
    water = ShallowWater(
        channel(100),
        bed=f"1 - {slope}*x",
        manning=manning,
        rain=rain,
        boundaries={2: "open"},
        degree=degree,
        max_level=6,
    )
    water.advance(1500)
    x = np.array([30.0, 50, 70])
    depths = water.probe(np.column_stack([x, 3.01 + 0 * x])) - (1 - slope * x)
    ratios = depths / (manning * rain * x / np.sqrt(slope)) ** 0.6
    figure(ratios=ratios)
    assert imbalance(water, 0) < 1e-12
    assert ratios == pytest.approx(1, abs=(0.2, 0.06)[degree])


def test_a_shower_is_not_stepped_over_and_a_raster_gives_the_friction(cli, tmp_path):
    (tmp_path / "rain.csv").write_text("time,rain (m/s)\n1000,0\n1100,1e-4\n1200,0\n")
    header = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 50\n"
    (tmp_path / "n.asc").write_text(header + "0.02 0.1\n" * 2)
    common = "-samoa_box 0,100,0,100 -samoa_max_level 8 -samoa_output_interval 0"
    run = cli(f"{common} -sw_bed 1 -sw_rain rain.csv -samoa_end_time 5000")
    assert run.summary["mass"]["final"] == pytest.approx(100, rel=0.01)
    problem = {"bed": -0.1, "velocity_y": 0.1, "manning": tmp_path / "n.asc", "min_level": 10}
    water = ShallowWater(square(100), boundaries={3: "open", 4: "open"}, **problem)
    water.advance(1)
    (x, y), speed = centres(water.grid), means(water, "velocity")[:, 1]
    for side, manning in ((x < 10, 0.02), (x > 90, 0.1)):
        expected = 0.1 / (1 + G * manning**2 * 0.1 / 0.1 ** (4 / 3))
        assert speed[side & (abs(y - 50) < 10)] == pytest.approx(expected, rel=1e-6)


def test_regions_force_and_cap_levels_for_their_times():
    harbour = Region((0.8, 0.85, 0.1, 0.15), min_level=14, start=0.1, end=0.12)
    ocean = Region((0, 0.5, 0, 1), max_level=5, end=0.15)
    water = ShallowWater(
        square(),
        bed=-1,
        surface="0.1*sin(9*x)*sin(7*y)",
        min_level=3,
        max_level=10,
        adapt_every=2,
        tolerance=0.1,
        regions=[harbour, ocean],
    )
    initial, found = water.mass(), []
    for time in (0.05, 0.1, 0.25):
        water.advance(time)
        (x, y), level = centres(water.grid), forest_of(water.grid).level
        in_harbour = level[(abs(x - 0.825) < 0.025) & (abs(y - 0.125) < 0.025)]
        found.append((in_harbour.min(), level[x < 0.25].max()))
    assert found == [(10, 5), (14, 5), (10, 10)] and imbalance(water, initial) < 1e-13


def test_the_maps_of_a_dam_break_are_ritters_and_outlast_coarsening():
    water = ShallowWater(
        channel(16), bed=0, surface="x < 8", max_level=10, hazard_pixel=0.05, arrival_height=0.05
    )
    water.advance(1)
    before = water.maps()
    water.adapt(marks_on(water.grid, -3))
    maps = {name: each.values for name, each in water.maps().items()}
    assert all(np.array_equal(maps[name], before[name].values, equal_nan=True) for name in maps)
    x, c = (np.arange(320) + 0.5)[:, None] * 0.05 - 8 + np.zeros(20), np.sqrt(G)
    below, above = (x > 1) & (x < 3.5), (x > -2) & (x < -1)
    assert maps["max_depth"][below] == pytest.approx((2 * c - x[below]) ** 2 / (9 * G), abs=0.005)
    assert maps["max_surface"][above] == pytest.approx(1, abs=0.005)
    assert maps["max_speed"][above] == pytest.approx(2 * (c + x[above]) / 3, rel=0.1)
    arrival = x[below] / (2 * c - 3 * np.sqrt(0.05 * G))
    assert maps["arrival_time"][below] == pytest.approx(arrival, abs=0.04)
    assert np.isnan(maps["max_depth"][x > 6.5]).all() and np.isnan(maps["inundation"][x < 0]).all()
    assert (maps["inundation"][below] == maps["max_depth"][below]).all()


def tsunami(comm, **changes):
    """The sphere, Coriolis, a moving bed, a river, rain and a region in one run."""
    settings = {
        "bed": f"100*({ISLANDS})",
        "lonlat": True,
        "coriolis": True,
        "displacement": "9*exp(-90*((x - 0.2)**2 + (y - 0.3)**2))*min(t/200, 1)",
        "discharge": {3: "3e4*t"},
        "rain": "1e-5*x*t",
        "regions": [Region((0.5, 0.6, 0.2, 0.3), min_level=11, start=100, end=300)],
        "min_level": 2,
        "max_level": 10,
        "adapt_every": 3,
    }
    return ShallowWater(square(comm=comm), **settings | changes)


def with_maps(water):
    maps = {name: each.values.tobytes() for name, each in water.maps().items()}
    return results_of(water) | maps


@pytest.mark.parallel([1, 2, 3])
def test_ranks_and_a_restart_change_no_bit(shared_path):
    whole, first, second = (tsunami(comm) for comm in (fd.COMM_SELF, *[fd.COMM_WORLD] * 2))
    initial = whole.mass()
    first.balancing = sfd.Balancing(threshold=0, weights="exp(9*x*sin(t))")
    after(20, first).save_checkpoint(shared_path / "c.h5")
    second.load_checkpoint(shared_path / "c.h5")
    assert 0 < second.time < 200
    assert with_maps(after(60, second)) == with_maps(after(80, whole))
    assert whole.time > 200 and imbalance(whole, initial) < 1e-13
    with pytest.raises(sfd.InputError, match=r"has hazard maps of .* run has hazard maps of 10 by"):
        tsunami(fd.COMM_WORLD, hazard_pixel=0.1).load_checkpoint(shared_path / "c.h5")
