"""Sources deliver their integrals, sinks take what is there, and the volumes are accounted for."""

import math

import firedrake as fd
import numpy as np
import pytest
from helpers import centres, imbalance, jittered_square, long, means, square
from test_ranks_water import after, results_of

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import PointSource, ShallowWater
from samoa_fd.toolkit import forest_of, read_point_sources

both_steps = pytest.mark.parametrize("local_steps", [False, True])
SIDE, END = 2000.0, 1500.0


def random_pulse(rng, path):
    """A series' file or a formula in t whose integral up to END is 1, and whether it is exact."""
    length = 10 ** rng.uniform(-1, 2.7)
    start, kind = rng.uniform(0, END - length), rng.integers(5)
    if kind < 2:
        times = start + length * np.sort(rng.uniform(size=rng.integers(2, 9)))
        values = rng.uniform(size=len(times))
        return (times, values / np.trapezoid(values, times), path), True
    return [
        f"where((t > {start}) & (t < {start + length}), {1 / length}, 0)",
        f"exp(-((t - {start + length / 2})/{length / 10})**2)/{length / 10 * math.sqrt(math.pi)}",
        f"max(0, 1 - abs(t - {start + length / 2})/{length / 2})/{length / 2}",
    ][kind - 2], False


def scaled(pulse, factor):
    if isinstance(pulse, str):
        return f"{factor}*{pulse}"
    times, values, path = pulse
    np.savetxt(path, np.column_stack([times, factor * values]))
    return path


def random_patch(rng):
    """A formula in x and y whose integral is 1. It may move with t."""
    radius = 10 ** rng.uniform(-0.5, 2.3)
    x, y = rng.uniform(0.3 * SIDE, 0.6 * SIDE, 2)
    east = f"(x - {x} - 0.1*t)" if rng.uniform() < 0.25 else f"(x - {x})"
    return [
        f"(hypot({east}, y - {y}) < {radius})/{math.pi * radius**2}",
        f"where((abs({east}) < {radius}) & (abs(y - {y}) < {radius}), {0.25 / radius**2}, 0)",
        f"exp(-({east}**2 + (y - {y})**2)/{radius**2})/{math.pi * radius**2}",
    ][rng.integers(3)]


def worst_errors(seeds, folder, degrees, deepest):
    """The greatest relative errors of series' and of formulas' volumes, over random floods."""
    worst = {True: 0.0, False: 0.0}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        names = "rain", "side_1", "source_inside", "source_brook"
        volume = dict(zip(names, 10 ** rng.uniform(0, 4, 4), strict=True))
        given, is_series = {}, {}
        for name in names:
            pulse, is_series[name] = random_pulse(rng, folder / f"{name}.txt")
            is_patch = name == "rain" and not is_series[name] and rng.uniform() < 0.8
            area = SIDE**2 if name == "rain" and not is_patch else 1
            given[name] = scaled(pulse, volume[name] / area)
            if is_patch:
                given[name] += f"*({random_patch(rng)})"
        radii = rng.choice([0, 1, 1]) * 10 ** rng.uniform(-1, 3), 10 ** rng.uniform(0, 2.7)
        water = ShallowWater(
            square(SIDE),
            bed=f"5 + {rng.choice([0, 1e-3, -1e-3])}*x",
            surface=rng.choice([0, 0, 5.2]),
            manning=0.04,
            rain=given["rain"],
            discharge={1: given["side_1"]},
            sources=[
                PointSource("inside", *rng.uniform(0, SIDE, 2), given["source_inside"], radii[0]),
                PointSource("brook", rng.uniform(0, SIDE), 0, given["source_brook"], radii[1]),
            ],
            degree=int(rng.choice(degrees)),
            min_level=int(rng.integers(3)),
            max_level=int(rng.integers(2, deepest + 1)),
            local_steps=bool(rng.integers(2)),
        )
        initial = water.mass()
        water.advance(END)
        assert imbalance(water, initial) < 1e-12 and water.min_depth >= 0, seed
        for name in names:
            error = abs(water.volumes[name] / volume[name] - 1)
            assert error < (1e-9 if is_series[name] else 0.005), (seed, name)
            worst[is_series[name]] = max(worst[is_series[name]], error)
    return worst[True], worst[False]


def test_random_storms_and_releases_bring_their_integrals(tmp_path):
    series, formulas = worst_errors(range(8), tmp_path, [0, 1], 7)
    assert series < 1e-9 and 0 < formulas < 0.005


@pytest.mark.long
def test_many_random_storms_and_releases_bring_their_integrals(tmp_path, figure):
    series, formulas = worst_errors(range(100, 160), tmp_path, [0, 1, 1, 2], 10)
    figure(series=series, formulas=formulas)
    assert series < 1e-9 and 0 < formulas < 0.005


@both_steps
def test_steps_end_at_the_rows_of_a_series(local_steps, tmp_path):
    rows = [600, 601, 660, 661, 1500, 1530.5, 1561]
    np.savetxt(tmp_path / "rain.txt", np.c_[rows, [0, 3e-5, 3e-5, 0, 0, 1e-5, 0]])
    problem = {"bed": 5, "rain": tmp_path / "rain.txt", "max_level": 4}
    water, times = ShallowWater(square(1e4), local_steps=local_steps, **problem), set()
    while water.time < 3600:
        water.step(3600)
        times.add(water.time)
    assert times >= set(rows) and water.mass() == pytest.approx(180_000 + 30_500, rel=1e-12)


def test_the_far_tail_of_a_pulse_enters_dry_land():
    water = ShallowWater(square(1e3), bed=0, discharge={1: "exp(-(t - 27.25)**2)"}, max_level=2)
    water.advance(0.01)
    assert water.mass() < 1e-300
    water.advance(40)
    assert water.mass() == pytest.approx(math.sqrt(math.pi), rel=1e-6)


def test_the_grid_is_finest_under_a_late_small_shower_and_at_a_source():
    water = ShallowWater(
        square(1000),
        bed=0,
        manning=0.05,
        rain="where((hypot(x - 300, y - 700) < 5) & (t > 500), 1e-3, 0)",
        sources=[PointSource("late", 800, 200, "t > 600", 12)],
        min_level=2,
        max_level=14,
    )
    water.advance(501)
    (x, y), level = centres(water.grid), forest_of(water.grid).level
    for near in (np.hypot(x - 300, y - 700) < 8, np.hypot(x - 800, y - 200) < 12):
        assert near.any() and (level[near] == 14).all()
    assert water.grid.num_cells < 1000


@pytest.mark.parametrize("radius", [1e-4, 0.07, 0.3])
def test_a_source_covers_its_disc_evenly(radius):
    grid, source = sfd.SierpinskiGrid(jittered_square(3)), PointSource("s", 0.4, 0.5, 1e-12, radius)
    water = ShallowWater(grid, bed=0, sources=[source], degree=0, min_level=5, max_level=5)
    water.step(1e-3)
    depth, corners = means(water, "depth"), forest_of(water.grid).corners()
    distances = np.hypot(*(corners - [0.4, 0.5]).T)
    assert water.mass() == pytest.approx(1e-15, rel=1e-12)
    stored = water.export_state().arrays["depth"] * math.pi * radius**2 / 1e-15
    assert stored[(distances < radius).all(axis=0)] == pytest.approx(1, rel=1e-10)
    assert not depth[(distances > radius + 0.1).all(axis=0)].any()


def test_a_source_on_a_side_is_a_river_through_that_part():
    water = ShallowWater(
        square(100),
        bed=0,
        boundaries={1: "open"},
        sources=[PointSource("brook", 0, 30, 4, radius=5)],
        max_level=10,
    )
    water.advance(1)
    (x, y), depth = centres(water.grid), means(water, "depth")
    assert water.volumes["source_brook"] == pytest.approx(4, rel=1e-12)
    assert imbalance(water, 0) < 1e-12 and depth[abs(y - 30) > 20].max() < 1e-6
    at_mouth = means(water, "velocity")[(x < 3) & (abs(y - 30) < 2), 0]
    assert at_mouth.min() > 0.5 * (9.81 * 0.4) ** (1 / 3)  # of the critical speed


@both_steps
def test_infiltration_takes_what_is_there_and_leaves_the_velocity(local_steps):
    grid = sfd.SierpinskiGrid(fd.PeriodicRectangleMesh(3, 3, 30, 30))
    problem = {"bed": -0.1, "velocity_x": 0.3, "rain": "1e-3*(t > 200)", "max_level": 2}
    water = ShallowWater(grid, infiltration="2e-3", local_steps=local_steps, **problem)
    water.advance(30)
    assert means(water, "depth") == pytest.approx(0.04, rel=1e-10)
    assert means(water, "velocity")[:, 0] == pytest.approx(0.3, rel=1e-10)
    water.advance(300)
    assert water.mass() == water.min_depth == 0
    assert water.volumes == pytest.approx({"rain": 90, "infiltration": -180}, rel=1e-8)


@both_steps
@pytest.mark.parametrize(("x", "radius"), [(5, 0), (5, 4), (0, 4)])
def test_a_pump_takes_its_discharge_and_then_what_there_is(x, radius, local_steps):
    water = ShallowWater(
        square(10),
        bed=f"where(y > 6, 1, 0.02*hypot(x - {x}, y - 5) - 1)",
        manning=0.03,
        sources=[PointSource("pump", x, 5, "where(t < 10, -0.2, -50)", radius)],
        max_level=6,
        local_steps=local_steps,
    )
    initial = water.mass()
    water.advance(10)
    assert water.volumes == pytest.approx({"source_pump": -2}, rel=1e-6)
    water.advance(60)
    assert water.mass() < 0.1 * initial and water.min_depth >= 0
    assert imbalance(water, initial) < 1e-12


def catchment(comm, **changes):
    settings = {
        "bed": "0.01*x + 0.2*sin(y/9)",
        "surface": "0.3 + 0.1*exp(-(x**2 + (y - 60)**2)/50)",
        "manning": 0.03,
        "rain": "1e-3*(hypot(x - 70 + t, y - 30) < 9)",
        "infiltration": "1e-4*(x > 20)*exp(-t/50)",
        "boundaries": {1: "open", 3: "outflow"},
        "discharge": {4: "1 + sin(t)"},
        "sources": [
            PointSource("spring", 50, 50, 1, 8),
            PointSource("pump", 10, 30, "-t/10", 6),
            PointSource("brook", 100, 50, "cos(t/3)", 10),
        ],
        "min_level": 2,
        "max_level": 8,
    }
    return ShallowWater(square(100, comm=comm), **settings | changes)


@pytest.mark.parallel([1, 2])
@both_steps
def test_volumes_add_up_and_keep_their_bits_on_ranks_and_in_a_restart(local_steps, shared_path):
    comms, steps = (fd.COMM_SELF, fd.COMM_WORLD, fd.COMM_WORLD), 3 if local_steps else 12
    whole, first, second = (catchment(comm, local_steps=local_steps) for comm in comms)
    initial = whole.mass()
    after(steps, first).save_checkpoint(shared_path / "c.h5")
    second.load_checkpoint(shared_path / "c.h5")
    assert results_of(after(steps, second)) == results_of(after(2 * steps, whole))
    assert len(whole.volumes) == 8 and all(whole.volumes.values())
    assert math.fsum(whole.volumes.values()) == pytest.approx(whole.inflow, rel=1e-13)
    assert imbalance(whole, initial) < 1e-13


@pytest.mark.parametrize("terms", long(None, lambda *_: (1e-4, 0, 0)))
def test_the_engines_agree_on_each_volume(terms):
    fixed = {"max_level": 4, "adapt_every": 0}
    kernel = after(3, catchment(fd.COMM_WORLD, **fixed))
    forms = catchment(fd.COMM_WORLD, engine="ufl", source=terms, **fixed)
    initial = forms.mass()
    assert imbalance(after(3, forms), initial) < 1e-13
    if terms:
        assert forms.volumes["source"] == pytest.approx(forms.time, rel=1e-10)
    else:
        assert forms.volumes == pytest.approx(kernel.volumes, rel=1e-9)


def test_the_command_reads_a_table_of_sources(cli, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "q.csv").write_text("time,discharge\n1,0\n2,3\n4,0\n")
    (tmp_path / "in" / "s.csv").write_text(
        'name,x,y,discharge,radius\na,20,20,2,\nb,50,50,q.csv,5\nc,0,70,"where(t<1,3,0)",9\n'
    )
    common = "-samoa_box 0,100,0,100 -sw_bed -1 -samoa_max_level 6 -samoa_output_interval 0"
    run = cli(f"{common} -sw_sources in/s.csv -sw_infiltration 1e-5 -samoa_end_time 5")
    expected = {"source_a": 10, "source_b": 4.5, "source_c": 3, "infiltration": -0.5}
    assert run.summary["volumes"] == pytest.approx(expected, rel=1e-8)
    assert run.summary["mass"]["inflow"] == pytest.approx(17, rel=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "a,1.5,2,-0.25,3\n",
        "Sources\nRadius (m);Q (m³/s);Name;Northing;Easting\n3;-0,25;a;2;1,5\n",
        "name\tx\ty\tdischarge [m3/s]\tradius\na\t1.5\t2\t\N{MINUS SIGN}2.5E-1\t3\n",
    ],
)
def test_tables_of_sources_as_people_save_them(text, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    assert read_point_sources(tmp_path / "s.csv") == [PointSource("a", 1.5, 2, -0.25, 3)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,x,y,discharge\na,5,50,1\n", "source 'a' at .* outside the domain"),
        ("name,x,y,discharge\na,5,5,1\na,6,6,1\n", "2 sources have the name 'a'"),
        ("name,x,y,discharge\na,5,5,x*t\n", "source 'a': it varies with x or y"),
        ("name,x,y,discharge\na,5,5,1\nb,5,5,\n", "line 3: the source 'b' has no discharge"),
        ("name,x,y,discharge\na,5,5,gone.csv\n", "line 2: .*gone.csv"),
        ("name,x,y,discharge\na,5,5,(2)\n", "line 2: .* spreadsheet's negative number"),
        ("name,x,y,discharge (l/s)\na,5,5,1\n", "convert it to m³/s"),
        ("name,x,y,discharge,radius\na,5,5,1,-2\n", "line 2: .* radius of -2"),
        ("name,x,y,discharge,diameter\na,5,5,1,2\n", "'diameter' would have no effect"),
    ],
)
def test_bad_tables_of_sources_are_refused(text, cause, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(sfd.InputError, match=cause):
        ShallowWater(square(10), bed=0, sources=tmp_path / "s.csv", max_level=2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"infiltration": "x - 1"}, "infiltration: it must not be negative, .* near x ="),
        ({"rain": "1e-3*(2 - t)"}, "rain: it must not be negative, .* from t = 2"),
        ({"rain": "sqrt(x - 1 + 0*t)"}, "rain: it is nan near x ="),
    ],
)
def test_bad_rates_are_refused_on_all_ranks(options, cause):
    with pytest.raises(sfd.InputError, match=cause):
        ShallowWater(square(10), bed=-1, max_level=4, **options).advance(3)
