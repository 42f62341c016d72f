"""Bounds on formulas, and the integrals of sources over cells and steps."""

import itertools
import math

import firedrake as fd
import numpy as np
import pytest
from helpers import gathered, square

from samoa_fd.fields._formula import _FUNCTIONS, Formula
from samoa_fd.fields._intervals import bounds
from samoa_fd.fields._separation import separated
from samoa_fd.toolkit import Forcing, as_field, forest_of

ARGUMENTS = {1: "x", 2: "x, y", 3: "x > y, t, y", None: "x, y, t"}
OPERATIONS = (
    "x+y, x-y, x*y, x/y, x//y, x%y, x%0.7, x**2, x**3, x**-1, x**-2, x**0.5, abs(x)**y, 2**x, -x, "
    "not x, x<y, x<=y<t, x>=y, floor(x)==1, ceil(x)!=1, (x<0)&(y>0), (x<0)|(y>0), x and y, x or y>0"
)


@pytest.mark.parametrize(
    "text",
    [*(f"{name}({ARGUMENTS[n]})" for name, (_, n) in _FUNCTIONS.items()), *OPERATIONS.split(", ")],
)
def test_bounds_hold_every_value_and_close_in(text):
    rng, formula = np.random.default_rng(0), Formula(text)
    low = rng.uniform(-4, 4, (3, 400))
    width = 10 ** rng.uniform(-3, 1, low.shape)
    least, greatest, _ = bounds(formula, *zip(low, low + width, strict=True))
    values = formula(*(low + width * rng.uniform(size=(50, *low.shape))).swapaxes(0, 1))
    slack = 1e-12 * (1 + np.abs(values))
    assert (np.isnan(values) | ((least <= values + slack) & (values - slack <= greatest))).all()
    least, greatest, _ = bounds(formula, *zip(low, low + 1e-12, strict=True))
    values = formula(*low)
    for bound in (least, greatest):
        assert bound[np.isfinite(values)] == pytest.approx(values[np.isfinite(values)], 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("2*x*sin(t)/(1 + y*y)", 1),
        ("where((x < 1) & (t > 0) & (y > 0), x*sqrt(t), 0)", 1),
        ("(x < 1 and t > 0)*3 + t + y*t", 3),
        ("where((x < 1) | (t > 0), 1, 0)", 0),
        ("where((x < 1) & (t > 0), 1, 2)", 0),
        ("exp(-(x - t)**2)", 0),
    ],
)
def test_factors_in_space_and_time_give_the_formula(text, terms):
    formula, point = Formula(text), np.random.default_rng(0).uniform(-2, 2, (3, 200))
    pairs = separated(formula) or []
    assert len(pairs) == terms
    if pairs:
        assert sum(f(*point) * g(*point) for f, g in pairs) == pytest.approx(formula(*point))


def steps_of(forcing, end):
    times = [0.0]
    while times[-1] < end:
        times.append(forcing.step_end(times[-1], end))
    return np.array(times)


@pytest.mark.parametrize(
    ("text", "exact", "inside"),
    [
        ("where((t > 700) & (t < 760), 2, 0)", 120, 730),
        ("abs(t - 54321) < 1e-3", 2e-3, 54321),
        ("exp(-((t - 7777)/0.01)**2)", 0.01 * math.sqrt(math.pi), 7777),
        ("1e-9*t + max(0, 1 - abs(t - 3e4))", 6, 3e4),
        ("t % 1000 < 0.5", 50, 5000.2),
        ("where(t < 9, sqrt(9 - t), 0)", 18, 5),
    ],
)
def test_a_pulse_is_integrated_and_ends_a_step(text, exact, inside):
    forcing = Forcing(as_field(text, "q"))
    times = steps_of(forcing, 1e5)
    assert forcing.integrals(times).sum() == pytest.approx(exact, rel=1e-6)
    assert Forcing(forcing.field).integrals(times[[0, -1]]) == pytest.approx(exact, rel=1e-6)
    assert np.abs(times - inside).min() < 31 and len(times) < 210


@pytest.mark.parametrize("level", [0, 9])
@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("(x < 0.01) & (abs(y - 0.5) < 0.003)", 6e-5),
        ("hypot(x - 0.31, y - 0.77) < 1e-5", math.pi * 1e-10),
        ("abs(x - y - 0.1) < 1e-3", 1.8e-3),
        ("1 + 1e6*exp(-((x - 0.3)**2 + (y - 0.6)**2)/1e-6)", 1 + math.pi),
        ("x*y*t + where((t < 0.01) & (x < 0.1), 125, 0)", 0.25),
        ("hypot(x - 0.2 - 0.5*t, y - 0.4) < 0.01", math.pi * 1e-4),
        ("(x - 0.3)**2 + (y - 0.4)**2 + (t - 0.7)**2 < 1e-6", 4 / 3 * math.pi * 1e-9),
        ("exp(-((x - 0.2 - 0.5*t)**2 + (y - 0.4)**2)/1e-3)", math.pi * 1e-3),
    ],
)
def test_a_patch_is_integrated_however_small(text, exact, level):
    forest = forest_of(square().refined(level))
    means = Forcing(as_field(text, "rain")).means(forest, 0.0, 1.0)
    assert means @ forest.areas() == pytest.approx(exact, rel=0.003)


def test_a_function_and_snapshots_of_a_raster_are_integrated(tmp_path):
    header = "2 mx\n2 my\n3 mt\n0 xlower\n0 ylower\n1 t0\n1 dx\n1 dy\n2 dt\n"
    (tmp_path / "radar.tt3").write_text(header + "0 0\n" * 2 + "0 4\n" * 2 + "0 0\n" * 2)
    forest = forest_of(square().refined(3))
    radar = Forcing(as_field(tmp_path / "radar.tt3", "rain").over(forest.roots))
    assert steps_of(radar, 9).tolist() == [0, 1, 3, 5, 9]
    for forcing, exact in ((radar, 4), (Forcing(as_field(lambda x, y, t: x * x * t, "f")), 13.5)):
        spans = itertools.pairwise((0, 2, 9))
        volumes = [(b - a) * forcing.means(forest, a, b) @ forest.areas() for a, b in spans]
        assert sum(volumes) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parallel([2])
def test_ranks_change_no_bit_of_the_means():
    forcing = Forcing(as_field("(hypot(x - 0.2 - t, y - 0.1) < 0.03)*(1 + x)", "rain"))
    grids = [square(comm=comm).refined(5) for comm in (fd.COMM_SELF, fd.COMM_WORLD)]
    alone, shared = (gathered(grid, forcing.means(forest_of(grid), 0, 0.1)) for grid in grids)
    assert alone.any() and np.array_equal(alone, shared)
