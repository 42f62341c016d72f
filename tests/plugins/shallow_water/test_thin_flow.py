"""Water that is shallower than the bed's fall across a cell, and rivers at their normal depth."""

import firedrake as fd
import numpy as np
import pytest
from helpers import gathered, imbalance, jittered_square, long, means, square
from lakes import ISLANDS, step_with_random_marks

from samoa_fd import SierpinskiGrid
from samoa_fd.plugins.shallow_water import ShallowWater

G, LENGTH, WIDTH = 9.81, 400, 40


def plane(roots="regular", length=LENGTH):
    """A strip, and the level at which its cells are about 10 m across."""
    if roots == "regular":
        return SierpinskiGrid.rectangle(length // 40, 1, length, WIDTH), 4
    mesh = fd.RectangleMesh(length // 40, 2, length, WIDTH)
    x, y = (points := mesh.coordinates.dat.data).T.copy()
    inner = (x > 0) & (x < length) & (y > 0) & (y < WIDTH)
    points[inner] += 6 * np.column_stack([np.sin(x), np.cos(1.7 * x)])[inner]
    return SierpinskiGrid(mesh), 3


def rain_errors(slope, manning, rain, roots="regular", finer=0, **options):
    """Of the stored volume, the greatest speed and the hydrograph, against the kinematic wave."""
    grid, level = plane(roots)
    water = ShallowWater(
        grid,
        bed=f"{slope}*({LENGTH} - x)",
        manning=manning,
        rain=rain,
        boundaries={2: "outflow"},
        max_level=level + finer,
        **options,
    )
    conveyance = np.sqrt(slope) / manning
    deepest = (rain * LENGTH / conveyance) ** 0.6
    times, volumes = np.linspace(0, 2 * deepest / rain, 41), []
    for time in times:
        water.advance(time)
        volumes.append(water.mass())
    assert imbalance(water, 0) < 1e-12 and water.min_depth >= 0
    outflow = 1 - np.diff(volumes) / np.diff(times) / (rain * LENGTH * WIDTH)
    exact = np.minimum((rain * (times[1:] + times[:-1]) / 2 / deepest) ** (5 / 3), 1)
    return np.abs(
        [
            volumes[-1] / (deepest * LENGTH * WIDTH / 1.6) - 1,
            water.max_speed / (conveyance * deepest ** (2 / 3)) - 1,
            np.sqrt(np.mean((outflow - exact) ** 2)),
        ]
    )


@pytest.mark.figure
@pytest.mark.parametrize("roots", ["regular", "irregular"])
@pytest.mark.parametrize(
    ("slope", "manning", "rain"),
    [
        (0.2, 0.015, 1e-5),
        (0.01, 0.03, 1e-5),
        *long((0.001, 0.015, 1e-5), (0.01, 0.4, 1e-5), (0.05, 0.4, 3e-6), (0.2, 0.4, 3e-5)),
    ],
)
def test_rain_runs_off_a_plane_as_the_kinematic_wave(slope, manning, rain, roots, figure):
    figure(errors=(errors := rain_errors(slope, manning, rain, roots)))
    assert (errors < [0.025, 0.015, 0.02]).all()


def test_the_error_of_rain_on_a_plane_falls_as_the_grid_is_refined():
    errors = np.array([rain_errors(0.2, 0.015, 1e-5, finer=finer) for finer in (-2, 0, 2)])
    assert (np.diff(errors[:, [0, 2]], axis=0) < 0).all()


@pytest.mark.figure
@pytest.mark.parametrize(
    "options",
    [{"degree": 0}, {"local_steps": True}, *long({"degree": 2}, {"degree": 3})],
    ids=str,
)
def test_rain_runs_off_at_every_degree_and_with_local_steps(options, figure):
    figure(errors=(errors := rain_errors(0.05, 0.1, 1e-5, finer=2, **options)))
    assert errors.max() < (0.1 if options == {"degree": 0} else 0.01)


def test_rain_runs_off_a_curved_hillside(figure):
    """Linear beds do not meet exactly there, and the steps between them must not trap the film."""
    (grid, level), rain, manning = plane(), 1e-5, 0.03
    bed = "-0.06*x - 2*sin(x/50)"
    water = ShallowWater(
        grid,
        bed=bed,
        surface=-99,
        manning=manning,
        rain=rain,
        boundaries={2: "outflow"},
        max_level=level,
    )
    water.advance(3000)
    x = (np.arange(4000) + 0.5) / 10
    depths = (manning * rain * x / np.sqrt(0.06 + 0.04 * np.cos(x / 50))) ** 0.6
    figure(volume=(ratio := water.mass() / (depths.mean() * LENGTH * WIDTH)))
    assert ratio == pytest.approx(1, abs=0.02)


@pytest.mark.figure
@pytest.mark.parametrize("roots", ["regular", "irregular"])
@pytest.mark.parametrize(
    ("slope", "manning", "depth"),
    [(0.01, 0.05, 0.02), (0.2, 0.03, 0.05), (0.01, 0.05, 0.07), (0.001, 0.03, 2), (0.01, 0.03, 2)],
)
def test_uniform_flow_keeps_its_normal_depth_up_to_an_outflow(slope, manning, depth, roots, figure):
    (grid, level), speed = plane(roots, 160), depth ** (2 / 3) * np.sqrt(slope) / manning
    water = ShallowWater(
        grid,
        bed=f"-{slope}*x",
        surface=f"{depth} - {slope}*x",
        velocity_x=speed,
        manning=manning,
        discharge={1: WIDTH * speed * depth},
        boundaries={2: "outflow"},
        max_level=level,
    )
    water.advance(320 / speed)
    x = np.array([3, 21, 83, 141, 158.0])
    depths = water.probe(np.column_stack([x, 17 + 0 * x])) + slope * x
    figure(error=(error := np.abs(depths / depth - 1).max()))
    assert error < 2e-3


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("bed", ["-1", "-1 - 0.01*x", "-1 + 0.01*x"])
def test_nothing_enters_through_an_outflow(bed, degree):
    water = ShallowWater(
        plane(length=80)[0],
        bed=bed,
        velocity_x=-1,
        manning=0.03,
        boundaries={2: "outflow"},
        degree=degree,
        max_level=2,
    )
    inflows = [0.0]
    while water.time < 200:
        water.step()
        inflows.append(water.inflow)
    assert np.diff(inflows).max() <= 1e-12 and water.inflow < -100


@pytest.mark.figure
@pytest.mark.parametrize(
    ("flow", "manning", "bump", "sharpness"),
    [(2.0, 0.033, 0.5, 16), (2.5, 0.04, -0.2, 36)],
    ids=["subcritical", "supercritical"],
)
def test_macdonalds_channels_converge(flow, manning, bump, sharpness, figure):
    """The bed is that under which the depth is steady (MacDonald et al. 1997)."""

    def depth(x, y=None):
        return (4 / G) ** (1 / 3) * (1 + bump * np.exp(-sharpness * (x / 1000 - 0.5) ** 2))

    def bed(x, y=None):
        return np.interp(x, along, -losses - depth(along) - flow**2 / (2 * G * depth(along) ** 2))

    along = np.linspace(0, 1000, 100_001)
    friction = manning**2 * flow**2 / depth((along[1:] + along[:-1]) / 2) ** (10 / 3)
    losses, errors = np.append(0, friction.cumsum() * along[1]), []
    for level in (0, 2, 4):
        water = ShallowWater(
            SierpinskiGrid.rectangle(10, 1, 1000, 100),
            bed=bed,
            surface=lambda x, y: bed(x) + depth(x),
            velocity_x=lambda x, y: flow / depth(x),
            manning=manning,
            discharge={1: 100 * flow},
            boundaries={2: float(bed(1000) + depth(1000)) if bump > 0 else "outflow"},
            min_level=level,
            max_level=level,
        )
        water.advance(1200)
        x = np.arange(12.3, 1000, 24)
        surface = water.probe(np.column_stack([x, 37 + 0 * x]))
        errors.append(np.abs((surface - bed(x)) / depth(x) - 1).mean())
    figure(errors=np.array(errors))
    assert errors[2] < errors[1] / 2 < errors[0] / 4 and errors[2] < 3e-3


@pytest.mark.parametrize("degree", [0, 1, *long(2, 3)])
def test_friction_leaves_a_lake_at_rest_under_random_marks(degree, rng):
    water = ShallowWater(
        SierpinskiGrid(jittered_square(2)),
        bed=ISLANDS,
        surface=-1.2,
        manning=0.1,
        boundaries={1: "open", 3: -1.2},
        degree=degree,
        min_level=0,
        max_level=8,
        adapt_every=0,
    )
    before = water.mass()
    assert step_with_random_marks(water, rng, 60)["shore cells merged"] > 100
    assert water.max_speed < 1e-11 and water.mass() == pytest.approx(before, rel=1e-13)


@pytest.mark.parametrize("degree", [0, 1])
def test_a_shower_gathers_in_a_bowl_and_comes_to_rest(degree):
    water = ShallowWater(
        square(100, centred=True),
        bed="(x*x + y*y)/500",
        surface="(x*x + y*y)/500 + 0.02",
        manning=0.1,
        degree=degree,
        max_level=8,
    )
    water.advance(3000)
    level = np.sqrt(2 * water.mass() / (500 * np.pi))
    assert water.probe([(0.1, 0.2), (7, -5)]) == pytest.approx(level, rel=(0.03, 0.01)[degree])
    deep = means(water, "depth") > 0.01
    assert np.abs(means(water, "velocity")[deep]).max() < 0.01


def shower(comm=fd.COMM_WORLD, **options):
    return ShallowWater(
        square(60, comm=comm),
        bed="0.1*x + 0.05*abs(y - 25) + 0.2*sin(x/7)*cos(y/9)",
        manning="0.03 + x/3000",
        rain=1e-3,
        boundaries={1: "outflow"},
        **{"min_level": 2, "max_level": 7} | options,
    )


def test_films_keep_their_volume_and_depth_under_random_marks(rng):
    water = shower(adapt_every=0, min_level=0)
    step_with_random_marks(water, rng, 100)
    assert imbalance(water, 0) < 1e-13 and water.min_depth >= 0 and water.max_speed < 3


@pytest.mark.parallel(2)
@pytest.mark.parametrize("options", [{"degree": 0}, {}, {"local_steps": True}], ids=str)
def test_a_shower_has_the_bits_of_one_rank(options):
    spread, whole = shower(**options), shower(fd.COMM_SELF, **options)
    for water in (spread, whole):
        water.advance(25)
    depths = (gathered(w.grid, w.export_state().arrays["depth"]) for w in (spread, whole))
    assert np.array_equal(*depths) and spread.inflow == whole.inflow


def test_a_shower_has_its_bits_after_a_restart(tmp_path):
    first, second = shower(), shower()
    first.advance(15)
    first.save_checkpoint(tmp_path / "shower.h5")
    second.load_checkpoint(tmp_path / "shower.h5")
    for water in (first, second):
        water.advance(30)
    assert np.array_equal(first.snapshot()["surface"], second.snapshot()["surface"])


@pytest.mark.long
@pytest.mark.parametrize("degree", [0, 1])
def test_the_engines_agree_on_a_shower(degree):
    kernel, forms = (shower(engine=e, degree=degree, max_level=5) for e in ("kernel", "ufl"))
    for water in (kernel, forms):
        water.advance(40)
    assert means(forms, "depth") == pytest.approx(means(kernel, "depth"), abs=1e-10)
    assert kernel.inflow < 0.95 * 1e-3 * 40 * 60**2
