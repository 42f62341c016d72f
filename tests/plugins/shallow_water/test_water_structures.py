"""Crests, dikes, buildings and polygons of refinement, and a grid that the user has refined."""

import firedrake as fd
import numpy as np
import pytest
import shapely
from helpers import centres, gathered, imbalance, jittered_square, long, marks_on, square
from raster_files import esri
from vector_files import geojson, layer

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import ShallowWater
from samoa_fd.plugins.shallow_water.coast._structures import Structures
from samoa_fd.toolkit import as_field, forest_of

pytestmark = pytest.mark.filterwarnings("error::samoa_fd.AccuracyWarning")

SIDE = 200
AXIS = np.arange(SIDE) + 0.5
X, Y = np.meshgrid(AXIS, AXIS, indexing="ij")


def across(x, y):
    return x - 70 - 0.3 * y


def ring(x, y):
    return np.hypot(x - 100, y - 100) - 50


def raster(folder, z):
    esri(folder / "bed.asc", AXIS, AXIS, z)
    return folder / "bed.asc"


def lake(behind=across, height=2.7, comm=fd.COMM_WORLD, **settings):
    def surface(x, y):
        return np.where(behind(x, y) < 0, height, -9)

    return ShallowWater(square(SIDE, comm=comm), surface=surface, **{"max_level": 10} | settings)


def volume_where(water, distance):
    forest = forest_of(water.grid)
    volumes = water.export_state().arrays["depth"] * forest.areas()
    return forest.team.total(volumes * (distance(*forest.centres().T) > 0))


def assert_holds(water, behind=across):
    before = water.mass()
    water.adapt(marks_on(water.grid, -3))
    water.advance(5)
    assert water.max_speed < 1e-12
    assert volume_where(water, behind) == 0
    assert water.mass() == pytest.approx(before, rel=1e-13)


@pytest.mark.parametrize("degree", [0, 1, *long(2)])
@pytest.mark.parametrize(
    ("behind", "z"),
    [
        (across, 3.0 * (abs(across(X, Y)) < 1.5)),
        (across, np.clip(3.75 - abs(across(X, Y)) / 2, 0, 3)),
        (across, np.maximum(3 * (abs(across(X, Y)) < 1), ((Y - 100) / 30) ** 2)),
        (ring, np.maximum(3 * (abs(ring(X, Y)) < 0.5), np.sin(X / 20) * np.cos(Y / 15))),
    ],
    ids=["wall", "embankment", "dam", "ring"],
)
def test_a_rasters_crest_holds_a_lake_in_coarser_cells(tmp_path, degree, behind, z):
    assert_holds(lake(behind, bed=raster(tmp_path, z), degree=degree), behind)


def test_water_above_a_crest_flows_over_it_down_to_its_height(tmp_path):
    bed = raster(tmp_path, 3.0 * (abs(across(X, Y)) < 1.5))
    water = lake(height=3.5, bed=bed, max_level=8, boundaries={2: "open"}, manning=0.03)
    before = water.mass()
    water.advance(2000)
    assert 3 < water.probe([(20, 100)])[0] < 3.05
    assert imbalance(water, before) < 1e-12


@pytest.mark.parametrize(
    "z",
    [
        3.0 * (abs(across(X, Y)) < 1.5) * (abs(Y - 100) > 2),
        3.0 * (abs(abs(across(X, Y)) - 3) < 1),
    ],
    ids=["gap", "levees"],
)
def test_a_narrow_passage_is_left_open_with_a_warning(tmp_path, z):
    with pytest.warns(sfd.AccuracyWarning, match="bed: a crest has 1 gap.*level 10"):
        water = lake(bed=raster(tmp_path, z))
    water.advance(5)
    assert volume_where(water, across) > 1


def test_hills_dunes_noise_channels_and_houses_are_no_crests(tmp_path, rng):
    for z in (
        20 * np.exp(-((across(X, Y) / 40) ** 2)),
        -0.3 * abs(across(X, Y)),
        np.sin(across(X, Y)),
        rng.normal(size=X.shape),
        -2.0 * (abs(across(X, Y)) < 1.5),
        5.0 * ((X % 50 < 6) & (Y % 60 < 20)),
        0.2 * X + 3 * (across(X, Y) > 0),
    ):
        bed = as_field(raster(tmp_path, z), "bed")
        for cell in (1, 3, 9):
            assert not any(map(len, bed.crests(cell, 100)))


def test_a_checkpoint_with_smoothed_crests_goes_on_opening(tmp_path, monkeypatch):
    bed = raster(tmp_path, 3.0 * (abs(across(X, Y)) < 1.5))
    with monkeypatch.context() as patch:
        patch.setattr(Structures, "add_raster_crests", lambda *_: None)
        older = lake(bed=bed)
    older.advance(1)
    assert volume_where(older, across) > 1
    older.save_checkpoint(tmp_path / "older.h5")
    water = lake(bed=bed)
    water.load_checkpoint(tmp_path / "older.h5")
    older.advance(2), water.advance(2)
    assert volume_where(water, across) == volume_where(older, across)


@pytest.mark.parametrize("level", [4, 9, 12])
@pytest.mark.parametrize("slope", [0, 0.3, 1])
def test_a_dikes_line_holds_at_any_level_and_angle(tmp_path, level, slope):
    def behind(x, y):
        return x - 100 - slope * (y - 100)

    line = shapely.LineString([(100 - 100 * slope, 0), (100 + 100 * slope, 200)])
    dikes = geojson(tmp_path / "dikes.json", (line, {"crest": 2.71}))
    assert_holds(lake(behind, bed=0, dikes=dikes, max_level=level), behind)


def test_a_ring_dike_holds_on_unstructured_roots_with_friction_and_local_steps(tmp_path):
    def outside(x, y):
        return np.hypot(x - 0.5, y - 0.5) - 0.3

    dikes = geojson(
        tmp_path / "ring.json", (shapely.Point(0.5, 0.5).buffer(0.3, 64).boundary, {"height": 0.3})
    )
    water = ShallowWater(
        sfd.SierpinskiGrid(jittered_square(4)),
        bed="x/10",
        surface=lambda x, y: 0.3 * (outside(x, y) < 0),
        dikes=dikes,
        manning=0.03,
        local_steps=True,
        max_level=5,
    )
    assert_holds(water, outside)


def test_a_dikes_crest_height_or_z_gives_the_bed(tmp_path):
    def line(x, *z):
        return shapely.LineString([(x, -100, *z[:1]), (x, 300, *z[1:])])

    def bed_with(*features):
        dikes = geojson(tmp_path / "dikes.json", *features)
        return lake(height=-9, bed="x/100", dikes=dikes).bed()

    both = shapely.MultiLineString([line(61), line(81)])
    bed = bed_with((line(21), {"Crest": 4}), (both, {"height": 2}), (line(121, 3, 7), {}))
    found = fd.PointEvaluator(
        bed.function_space().mesh(), [(x, 101) for x in (21, 61, 81, 121, 41)]
    )
    assert found.evaluate(bed) == pytest.approx([4, 2.61, 2.81, 5, 0.41], abs=0.1)
    with pytest.raises(sfd.InputError, match="feature 2: this dike has no `crest`"):
        bed_with((line(21), {"crest": 4}), (line(61), {}))
    with pytest.raises(sfd.InputError, match="its height is -1"):
        bed_with((line(21), {"height": -1}))
    with pytest.warns(sfd.AccuracyWarning, match="nowhere above the ground"):
        bed_with((line(121, 0, 0), {}))


def test_buildings_stand_on_the_ground_and_keep_a_courtyard_dry(tmp_path):
    outer, yard = shapely.Point(100, 100).buffer(60), shapely.Point(100, 100).buffer(40)
    shapes = [outer - yard, shapely.box(0, 0, 25, 25)]
    buildings = layer(tmp_path / "town.shp", shapes, height=[4, np.nan])
    water = lake(lambda x, y: -ring(x, y), bed=1, buildings=buildings, max_level=12)
    assert water.probe([(100, 50), (10, 10), (100, 100)]).tolist() == [5, 11, 1]
    open_ground = SIDE**2 - outer.area - 25**2
    assert water.mass() == pytest.approx(1.7 * open_ground, rel=0.005)
    assert_holds(water, lambda x, y: -ring(x, y))
    with pytest.warns(sfd.AccuracyWarning, match="feature 1: this building and 1 more are narrow"):
        lake(bed=1, buildings=buildings, max_level=4)


def test_polygons_force_and_cap_the_level_of_just_their_cells(tmp_path):
    fine = shapely.Point(61, 70).buffer(50) - shapely.Point(61, 70).buffer(38)
    coarse = shapely.Polygon([(200, 30), (200, 200), (30, 200)])
    regions = geojson(tmp_path / "r.json", (fine, {"min_level": 12}), (coarse, {"max_level": 3}))
    water = lake(height=-9, bed=0, regions=regions, min_level=7, max_level=7)
    forest = forest_of(water.grid)
    cells, level = shapely.polygons(forest.corners()), forest.level
    assert (level[shapely.intersects(fine, cells)] == 12).all()
    assert (level[shapely.distance(fine, cells) > 7] < 12).all()
    assert (level[~shapely.covers(coarse.buffer(1e-9), cells)] >= 7).all()
    assert level[shapely.contains_xy(cells, 190, 180)] < 7


@pytest.mark.parallel([2, 3])
def test_ranks_and_a_restart_agree_among_structures(tmp_path, shared_path):
    wall = shapely.LineString([(150, 0), (110, 120), (200, 190)])
    block = shapely.Point(40, 60).buffer(20)
    settings = {
        "bed": raster(tmp_path, 3.0 * (abs(across(X, Y)) < 1.5)),
        "dikes": geojson(tmp_path / "dikes.json", (wall, {"height": 1})),
        "buildings": geojson(tmp_path / "town.json", (block, {})),
        "regions": geojson(tmp_path / "fine.json", (block.buffer(9), {"min_level": 13})),
        "manning": [geojson(tmp_path / "n.json", (wall.buffer(30), {"n": 0.1})), 0.02],
        "height": 5,
    }
    alone, first, second = lake(comm=fd.COMM_SELF, **settings), lake(**settings), lake(**settings)
    first.advance(2), alone.advance(2)
    first.save_checkpoint(shared_path / "run.h5")
    second.load_checkpoint(shared_path / "run.h5")
    second.advance(6), alone.advance(6)
    depths = [gathered(w.grid, w.export_state().arrays["depth"]) for w in (second, alone)]
    assert np.array_equal(*depths)


def test_the_command_line_takes_all_kinds_of_shapes(cli, shared_path):
    line, block = shapely.LineString([(70, 0), (130, 200)]), shapely.box(150, 50, 190, 90)
    geojson(shared_path / "dikes.json", (line, {"crest": 3}))
    layer(shared_path / "town.gpkg", [block], name="houses", height=[6], n=[0.1])
    layer(shared_path / "town.gpkg", [block], name="fine", min_level=[9])
    result = cli(
        "-samoa_box 0,200,0,200 -sw_bed 0 -sw_surface 2*(x-0.3*y<70) "
        "-sw_dikes dikes.json -sw_buildings town.gpkg:houses -sw_regions town.gpkg:fine "
        "-sw_manning town.gpkg:houses/n,0.04 -samoa_max_level 8 -samoa_end_time 3"
    )
    assert result.summary["max_speed"] < 1e-12


@pytest.mark.parallel([1, 2])
def test_a_refined_grid_is_kept_when_it_never_adapts():
    uniform = square(100).refined(3)
    given = uniform.adapted(
        marks_on(uniform, 6 * gathered(uniform, (centres(uniform) < 30).all(axis=0)))
    )

    def grid_of(grid, **settings):
        return ShallowWater(grid, bed=-1, adapt_every=0, **settings).grid

    step = "0.1*(x > 80)"
    assert grid_of(uniform).checksum() == uniform.checksum()
    assert grid_of(given, surface=step).checksum() == given.checksum()
    assert grid_of(given, min_level=2, max_level=9).checksum() == given.checksum()
    fitted = grid_of(given, surface=step, min_level=2, max_level=9)
    level, (x, y) = forest_of(fitted).level, centres(fitted)
    assert (level[(abs(x - 80) < 1) | (x + y < 20)] == 9).all()
    assert grid_of(given, min_level=2, max_level=5).statistics().max_level == 5
