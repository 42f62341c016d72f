"""The three guarantees (volume, non-negative depth, rest), and the default indicator."""

import numpy as np
import pytest
from helpers import centres, imbalance, jittered_square, long, marks_on, means, square
from lakes import ISLANDS, step_with_random_marks
from test_water_exact import bowl, planar_bowl

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.plugins.shallow_water import ShallowWater
from samoa_fd.toolkit import forest_of

every_degree = pytest.mark.parametrize("degree", [0, 1, 2, *long(3)])
both_degrees = pytest.mark.parametrize("degree", [0, 1])


@every_degree
@pytest.mark.parametrize(
    ("level", "roots", "levels", "side"),
    [
        (1234.5, square, (3, 11), "wall"),
        *long((-417.3, lambda: SierpinskiGrid(jittered_square(3)), (0, 7), "open")),
    ],
)
def test_a_lake_stays_at_rest_under_random_marks(degree, level, roots, levels, side, rng, figure):
    water = ShallowWater(
        roots(),
        bed=f"{level} + {ISLANDS}",
        surface=level,
        degree=degree,
        adapt_every=0,
        min_level=levels[0],
        max_level=levels[1],
        boundaries=dict.fromkeys((1, 2, 3, 4), side),
    )
    initial = water.mass()
    record = step_with_random_marks(water, rng, steps=300)
    figure(speed=water.max_speed, imbalance=imbalance(water, initial), **record)
    assert water.max_speed < 1e-8
    assert imbalance(water, initial) < 1e-12
    assert water.min_depth == 0
    assert record["least share changed"] >= 0.1
    assert min(record["shore cells split"], record["shore cells merged"]) > 500


@every_degree
@pytest.mark.parametrize(
    ("bed", "surface"),
    [
        pytest.param(ISLANDS, f"max(0, {ISLANDS})", id="surface that follows the land"),
        pytest.param("where(x < 0.43, -4000, -1e-6)", "0", id="micrometre shelf"),
        pytest.param("where(abs(x - 0.47) < 0.05, 3, -y)", "where(x < 0.47, 2, 1)", id="two lakes"),
        pytest.param("where(abs(x - 0.47) < 0.05, 3, -y)", "where(x < 0.47, 2, -9)", id="polder"),
    ],
)
def test_hard_lakes_stay_at_rest(degree, bed, surface, rng):
    water = ShallowWater(
        square(), bed=bed, surface=surface, degree=degree, min_level=2, max_level=11
    )
    initial, points = water.mass(), [(0.1, 0.9), (0.9, 0.9)]
    before = water.probe(points)
    step_with_random_marks(water, rng, steps=40)
    for _ in range(5):
        water.adapt(marks_on(water.grid, -9))
        water.step()
    assert water.max_speed < 1e-8
    assert imbalance(water, initial) < 1e-12
    assert water.probe(points) == pytest.approx(before, abs=1e-10)


@both_degrees
def test_a_creek_too_narrow_for_the_first_grid_to_see_is_full_and_at_rest(degree):
    bed = "where((x < 0.2) | (abs(y - 0.4321) < 0.0004), -1, 1)"
    water = ShallowWater(square(), bed=bed, degree=degree, min_level=2, max_level=19)
    water.advance(0.1)
    assert water.max_speed < 1e-8
    assert water.grid.num_cells == 8


@every_degree
def test_the_water_on_a_micrometre_shelf_is_not_deleted(degree):
    water = ShallowWater(square(), bed="where(x < 0.5, -1, -1e-6)", degree=degree, max_level=10)
    for _ in range(200):
        water.step()
    assert means(water, "depth")[centres(water.grid)[0] > 0.5] == pytest.approx(1e-6, rel=1e-6)


@every_degree
def test_a_wet_cell_merges_with_its_high_dry_sibling_and_splits_again(degree):
    water = ShallowWater(
        square(),
        bed="where(x + y < 1, -1, 50)",
        degree=degree,
        min_level=0,
        max_level=1,
        adapt_every=0,
    )
    for mark, depths in ((-1, [0.5] * 2), (1, [0, 0, 1, 1]), (-1, [0.5] * 2)):
        water.adapt(marks_on(water.grid, mark))
        water.step()
        assert sorted(means(water, "depth")) == pytest.approx(depths, abs=1e-14)
        assert water.probe([(0.1, 0.2), (0.9, 0.8)]) == pytest.approx([0, 50], abs=1e-14)
    assert water.max_speed < 1e-12


@pytest.mark.parametrize(
    ("degree", "flux"),
    [
        pytest.param(degree, flux, marks=[pytest.mark.long] * (degree > 0 and flux != "hll"))
        for degree in range(4)
        for flux in ("hll", "hllc", "rusanov")
    ],
)
@pytest.mark.parametrize("random", [False, True])
def test_a_moving_shore_keeps_its_volume_when_adapted_at_every_step(degree, flux, random, rng):
    water = ShallowWater(
        square(4, centred=True),
        bed=bowl,
        degree=degree,
        flux=flux,
        adapt_every=1,
        min_level=3,
        max_level=10 if degree < 2 else 9,
        **planar_bowl(0),
    )
    initial = water.mass()
    while water.time < 4.5:
        if random and water.steps % 5 == 0:
            water.adapt(marks_on(water.grid, rng.integers(-3, 2, water.grid.num_cells)))
        water.step()
        assert water.snapshot()["depth"].min() >= 0
    assert imbalance(water, initial) < 1e-12
    assert water.max_speed < 1.5  # the exact speed is 0.7 m/s


@both_degrees
def test_adaptation_keeps_momentum_and_refining_takes_the_bed_from_its_source(degree):
    def bed(x, y):
        return -1 + 0.2 * np.sin(40 * x) * np.sin(30 * y)

    water = ShallowWater(
        square(), bed=bed, velocity_x="y", degree=degree, min_level=0, max_level=14, adapt_every=0
    )

    def momentum():
        return water._work.coefficients(water._work.state)[1, 0] @ forest_of(water.grid).areas()

    before = momentum()
    for mark, cells in ((-14, 2), (14, 2**15)):
        water.adapt(marks_on(water.grid, mark))
        assert water.grid.num_cells == cells
        assert momentum() == pytest.approx(before, rel=1e-13)
    assert means(water, "bed") == pytest.approx(bed(*centres(water.grid)), abs=2e-3)


def test_an_adaptation_that_outgrows_the_memory_leaves_a_usable_state(monkeypatch):
    water = ShallowWater(square(), bed=-1, manning=0.03, min_level=2, max_level=20, adapt_every=0)
    monkeypatch.setattr(forest_of(water.grid).team, "memory", 10**6)
    with pytest.raises(InputError, match="lower the levels"):
        water.adapt(marks_on(water.grid, 10))
    water.step()
    assert 8 < water.grid.num_cells == len(means(water, "depth"))
    assert water.mass() == pytest.approx(1)


@both_degrees
def test_a_probe_on_dry_land_reads_the_bed_whatever_the_grid(degree, rng):
    water = ShallowWater(
        square(),
        bed="x*x - 0.2 + 0.1*sin(9*y)",
        surface="0.01*(x < 0.1)",
        degree=degree,
        min_level=0,
        max_level=10,
    )
    readings = set()
    for mark in (-10, 3, 7, -4, -10):
        water.adapt(marks_on(water.grid, mark))
        water.step()
        readings.add(water.probe([(0.83, 0.41)])[0])
    assert readings == {0.83 * 0.83 - 0.2 + 0.1 * np.sin(9 * 0.41)}


@both_degrees
@pytest.mark.parametrize("edge", [0.5, 0.53])
def test_a_film_running_over_a_high_step_does_not_collapse_the_time_step(degree, edge):
    bed = f"where(x < {10 * edge}, 10, 0)"
    water = ShallowWater(
        square(10), bed=bed, surface=f"{bed} + 0.001", velocity_x=0.1, degree=degree, max_level=10
    )
    initial, steps = water.mass(), []
    while water.time < 30:
        before = water.time
        water.step()
        steps.append(water.time - before)
    assert min(steps) > steps[0] / 4
    assert imbalance(water, initial) < 1e-12


def hump(scale, depth, height, degree, **options):
    return ShallowWater(
        square(scale, centred=True),
        bed=-depth,
        degree=degree,
        max_level=14 - degree,
        surface=f"{height}*exp(-(x*x + y*y)/{(0.05 * scale) ** 2})",
        boundaries=dict.fromkeys((1, 2, 3, 4), "open"),
        **options,
    )


@both_degrees
@pytest.mark.parametrize(("scale", "depth", "height"), [(2, 0.1, 1e-4), (4e6, 4000, 0.5)])
def test_the_indicator_follows_a_wave_at_any_scale_and_lets_it_go(degree, scale, depth, height):
    crossing = scale / np.sqrt(9.81 * depth)
    adaptive = hump(scale, depth, height, degree, min_level=4)
    uniform = hump(scale, depth, height, degree, min_level=adaptive.max_level)
    assert adaptive.grid.statistics().max_level == adaptive.max_level
    for water in (adaptive, uniform):
        water.advance(0.3 * crossing)
    line = np.linspace(0, 0.5 * scale, 200)[:, None] * [0.9, 0.3]
    reference = uniform.probe(line)
    assert np.abs(adaptive.probe(line) - reference).sum() < 0.08 * np.abs(reference).sum()
    assert adaptive.cell_updates < 0.4 * uniform.cell_updates
    adaptive.advance(3 * crossing)
    assert adaptive.grid.num_cells < 100


def test_a_standing_wave_is_not_lost_while_its_surface_is_flat():
    water = ShallowWater(square(), bed=-1, velocity_x="1e-3*sin(2*pi*x)", min_level=0, max_level=10)
    water.advance(2.25 / np.sqrt(9.81))
    assert water.probe([(0.5, 0.3)])[0] == pytest.approx(1e-3 / np.sqrt(9.81), rel=0.03)


@both_degrees
def test_a_quiet_coast_is_coarse_and_a_moving_one_is_fine(degree):
    def shore_levels(water):
        return forest_of(water.grid).level[abs(centres(water.grid)[0] - 70) < 3]

    water = ShallowWater(
        SierpinskiGrid.rectangle(10, 1, 100, 10),
        bed="(x - 70)/35",
        degree=degree,
        surface="0.1*exp(-(x/5)**2)",
        min_level=1,
        max_level=8,
    )
    assert shore_levels(water).max() == 1
    water.advance(30)
    assert shore_levels(water).max() == 8


@pytest.mark.parametrize("every", [None, 1, 40])
def test_a_bore_never_outruns_the_fine_cells(every):
    water = ShallowWater(
        SierpinskiGrid.rectangle(20, 1, 20, 1),
        bed=0,
        surface="where(x < 4, 2, 1)",
        min_level=0,
        max_level=8,
        adapt_every=every,
    )
    while water.time < 2:
        water.step()
        depth = means(water, "depth")
        in_bore = (depth > 1.05) & (depth < 1.4) & (centres(water.grid)[0] > 3.9 + 3 * water.time)
        assert (forest_of(water.grid).level[in_bore] == 8).all()


def test_a_depth_that_is_negative_between_its_nodes_leaves_no_negative_mean():
    """The state is written directly, so that the transfer gets it unlimited."""
    water = ShallowWater(square(), bed=0, surface=1, degree=2, min_level=0, max_level=8)
    water.adapt(marks_on(water.grid, -9))
    work = water._work
    x = work.basis.sample_points(forest_of(water.grid).corners())[..., 0]
    work.coefficients(work.state)[0] = work.basis.project(3.5 * (x - 0.75) ** 2 - 0.02)
    assert (
        water.grid.num_cells == 2
        and work.basis.at_nodes(work.coefficients(work.state)[0]).min() > 0
    )
    initial = water.mass()
    water.adapt(marks_on(water.grid, 8))
    assert water.snapshot()["depth"].min() >= 0 and imbalance(water, initial) < 1e-14


@pytest.mark.parametrize("degree", [0, 1])
def test_the_faint_tail_of_a_hump_starts_no_wave_at_a_rough_shore(degree):
    faint = "1e-9*exp(-9*(x**2 + y**2))"
    water = ShallowWater(
        square(), bed=ISLANDS, surface=faint, degree=degree, max_level=10, min_level=4
    )
    for _ in range(10):
        water.step()
    assert water.max_speed < 1e-7
