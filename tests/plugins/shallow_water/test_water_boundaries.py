import doctest
import math

import numpy as np
import pytest
from helpers import imbalance, long, means, square

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.plugins.shallow_water import ShallowWater

both_degrees = pytest.mark.parametrize("degree", [0, 1])
PULSE = "0.001*exp(-((t - 6)/2)**2)"


def channel(**options):
    """Waves cross its 20 m at 1 m/s."""
    grid = SierpinskiGrid.rectangle(10, 1, 20, 2)
    return ShallowWater(grid, **{"bed": -1, "gravity": 1, "min_level": 0, "max_level": 7} | options)


def height_at(water, time, x):
    initial, inflow = water.mass(), water.inflow
    water.advance(time)
    assert imbalance(water, initial - inflow) < 1e-12
    return water.probe([(x, 0.7)])[0] / 0.001


def test_a_wave_comes_in_at_its_height_and_leaves_through_an_open_side():
    def pulse(x, y, t):
        return 0.001 * math.exp(-(((t - 6) / 2) ** 2)) if t < 20 else 0

    water = channel(boundaries={1: pulse, 2: "open"})
    assert height_at(water, 16, 10) == pytest.approx(1, abs=0.02)
    water.advance(36)
    assert np.abs(means(water, "surface")).max() < 1e-5


@pytest.mark.parametrize(("absorbing", "echo"), [(False, -1), (True, 0)])
def test_a_wall_reflects_and_the_incoming_side_reflects_only_if_imposed(absorbing, echo):
    water = channel(boundaries={1: PULSE}, absorbing=absorbing)
    assert height_at(water, 36, 10) == pytest.approx(1, abs=0.04)
    assert height_at(water, 56, 10) == pytest.approx(echo, abs=0.06)


def test_a_series_that_has_ended_leaves_its_side_open(tmp_path):
    times = np.linspace(0, 12, 121)
    np.savetxt(tmp_path / "wave.txt", np.c_[times, 0.001 * np.exp(-(((times - 6) / 2) ** 2))])
    water = channel(boundaries={1: tmp_path / "wave.txt"})
    assert height_at(water, 36, 10) == pytest.approx(1, abs=0.04)
    assert height_at(water, 56, 10) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("degree", [0, *long(1)])
def test_a_basin_fills_to_an_imposed_level(degree):
    water = channel(boundaries={1: "0.2*min(1, t/400)"}, manning=0.3, degree=degree, max_level=2)
    water.advance(3000)
    assert means(water, "surface") == pytest.approx(0.2, abs=0.005)


@both_degrees
@pytest.mark.parametrize("speed", [0.3, 2.5])
def test_a_uniform_stream_passes_open_sides_unchanged(degree, speed):
    sides = dict.fromkeys((1, 2, 3, 4), "open")
    water = channel(velocity_x=speed, velocity_y=0.1, boundaries=sides, degree=degree, min_level=3)
    water.advance(30)
    assert np.abs(means(water, "velocity") - [speed, 0.1]).max() < 1e-10


HUMP = "exp(-((x - 3e4)**2 + (y - 1e5)**2)/4e4**2)"


@pytest.mark.parametrize(
    ("surface", "velocity", "level", "current"),
    [
        (f"2*{HUMP}", 0, 0, 0),
        (f"3 - {HUMP}", 0.5, 3, 0.5),
        ("2*exp(-(x/4e4)**2)", "0.1*exp(-(x/4e4)**2)", 0, 0),
        ("(x < 5e4) & (abs(y - 1e5) < 3e4)", 0, 0, 0),
        ("cos(x/2e4)", 0, 0, 0),
    ],
)
def test_an_initial_wave_that_touches_an_open_side_leaves(surface, velocity, level, current):
    sides = dict.fromkeys((1, 2, 3, 4), "open")
    problem = {"surface": surface, "velocity_x": velocity, "boundaries": sides, "max_level": 6}
    water = ShallowWater(square(2e5), bed=-4000, **problem)
    water.advance(8000)
    assert means(water, "surface") == pytest.approx(level, abs=1e-3)
    assert np.abs(means(water, "velocity")[:, 0] - current).max() < 0.02


def test_open_sides_hold_a_reservoir_and_a_polder_beside_a_wave():
    water = channel(surface="where(x < 10, 0.5, 0)", boundaries={1: "open", 2: "open"})
    water.advance(1)
    assert water.probe([(0.1, 1), (19.9, 1)]) == pytest.approx([0.5, 0], abs=1e-9)
    water = ShallowWater(
        square(16),
        bed="where(abs(y - 11) < 1, 1, -1)",
        surface="where(y > 11, -0.5, 0.1*exp(-x**2 - (y - 4)**2))",
        boundaries={1: "open"},
        max_level=8,
    )
    water.advance(5)
    assert water.probe([(1, 14)]) == pytest.approx(-0.5, abs=1e-9)


def test_a_river_into_a_still_sea_is_held_at_its_open_side():
    speed = np.sqrt(0.001) / 0.03
    water = channel(
        bed="where(x < 15, -0.985 - 0.001*x, -5)",
        surface="max(0.015 - 0.001*x, 0)",
        velocity_x=f"{speed}*(x < 15)",
        manning=0.03,
        gravity=9.81,
        boundaries={1: "open"},
        max_level=2,
    )
    water.advance(2)
    assert water.volumes["side_1"] == pytest.approx(2 * 2 * speed, rel=1e-3)


@both_degrees
def test_an_inflow_onto_high_dry_ground_is_the_whole_volume_from_the_first_step(degree):
    water = ShallowWater(square(100), bed=200, boundaries={1: 201}, degree=degree, max_level=10)
    assert water.mass() == 0
    while water.time < 5:
        water.step(5)
        assert water.mass() == pytest.approx(water.inflow, rel=1e-12)
    assert water.mass() == pytest.approx(100 * np.sqrt(9.81) * 5, rel=0.05)  # critical flow


@both_degrees
def test_a_late_short_flood_into_a_dry_domain_is_not_stepped_over(degree, tmp_path):
    (tmp_path / "flood.txt").write_text("0 0\n500 0\n501 1\n503 1\n504 0\n1000 0\n")
    water = ShallowWater(
        square(100), bed=0, boundaries={1: tmp_path / "flood.txt"}, degree=degree, max_level=8
    )
    while water.time < 503:
        water.step(1000)
    assert water.mass() > 100 * np.sqrt(9.81) * 2


@pytest.mark.long
def test_rounding_does_not_add_up_in_a_long_steady_flow():
    water = ShallowWater(
        SierpinskiGrid.rectangle(4, 1, 4, 1),
        bed="-1 + 0.1*sin(x)",
        manning=0.2,
        boundaries={1: 0.3, 2: 0.1},
        degree=0,
        max_level=2,
    )
    initial = water.mass()
    for _ in range(30_000):
        water.step()
    assert imbalance(water, initial) < 1e-13


@both_degrees
def test_a_river_keeps_mannings_normal_depth(degree):
    speed = np.sqrt(0.001) / 0.03
    water = channel(
        bed="-0.001*x",
        surface="1 - 0.001*x",
        velocity_x=speed,
        manning=0.03,
        gravity=9.81,
        boundaries={1: "open", 2: "open"},
        degree=degree,
        max_level=2,
    )
    water.advance(200)
    assert means(water, "depth") == pytest.approx(1, rel=0.005)
    assert means(water, "velocity")[:, 0] == pytest.approx(speed, rel=0.005)


@both_degrees
def test_a_wholly_dry_domain_ends_normally(degree):
    water = ShallowWater(square(), bed="1 + x", degree=degree, max_level=10)
    water.advance(100)
    assert (water.time, water.mass(), water.max_speed) == (100, 0, 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"boundaries": {7: "open"}}, "id 7; its ids are 1, 2, 3, 4"),
        ({"boundaries": {1: "opne"}}, "opne"),
        ({"degree": 4}, "degree"),
        ({"flux": "roe"}, "flux"),
        ({"engine": "gpu"}, "engine"),
        ({"cfl": 1.5}, "cfl"),
        ({"gravity": 0}, "gravity"),
        ({"manning": "x - 1"}, "manning.*negative"),
        ({"bed": "t"}, "bed.*time"),
        ({"bed": "log(x - 5)"}, "bed.*nan at x ="),
        ({"min_level": 9}, "max_level"),
        ({"min_level": 40, "max_level": 40}, "GB"),
        ({"runup_box": (1, 0, 0, 1)}, "runup_box"),
        ({"source": lambda *_: (0, 0, 0)}, "ufl"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        channel(**options)


def test_the_example_in_the_docstring_runs():
    example = doctest.DocTestParser().get_doctest(ShallowWater.__doc__, {}, "example", None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
