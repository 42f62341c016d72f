"""Gauges, sections, maps, run-up, snapshots and pictures of floods."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import jittered_square, long, on_first_rank
from raster_files import tiff

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import ShallowWater

G = 9.81


def strip(length=200, width=50, comm=fd.COMM_WORLD):
    return sfd.SierpinskiGrid.rectangle(length // width, 1, length, width, comm=comm)


def fixed(level):
    return {"min_level": level, "max_level": level}


def brook(depth, slope, degree, **more):
    """Uniform flow down a plane, on cells of 12 m, and its speed."""
    bed, speed = f"{slope}*(200 - x)", depth ** (2 / 3) * np.sqrt(slope) / 0.04
    water = ShallowWater(
        strip(),
        bed=bed,
        manning=0.04,
        discharge={1: 50 * depth * speed},
        boundaries={2: "outflow"},
        degree=degree,
        **{"surface": f"{bed} + {depth}", "velocity_x": speed} | fixed(4) | more,
    )
    return water, speed


@pytest.mark.parametrize("degree", [0, 1, *long(2, 3)])
@pytest.mark.parametrize(("depth", "slope"), [(0.08, 0.02), (0.08, 0.001), (1, 0.005)])
def test_a_gauge_in_a_brook_reads_its_depth_and_speed(depth, slope, degree, rng):
    water, speed = brook(depth, slope, degree)
    water.advance(600)
    points = rng.uniform((40, 0), (160, 50), (50, 2))
    error = 0.02 if degree else 0.1  # there, the cells' own depths alternate
    assert water.probe_fields(points)["depth"] == pytest.approx(depth, rel=error)
    assert water.probe_fields(points)["velocity_x"] == pytest.approx(speed, rel=2 * error)
    assert water.probe_fields(points)["velocity_y"] == pytest.approx(0, abs=2 * error * speed)


@pytest.mark.parametrize("degree", [0, 1, *long(2, 3)])
def test_a_film_on_a_rough_raster_is_as_thin_at_gauges_and_in_maps(degree, rng, tmp_path):
    x, y = np.arange(0.5, 200), np.arange(0.5, 50)
    tiff(
        tmp_path / "bed.tif", x, y, 0.05 * (200 - x)[:, None] + rng.uniform(-0.05, 0.05, (200, 50))
    )
    water = ShallowWater(
        strip(),
        bed=tmp_path / "bed.tif",
        manning=0.1,
        rain=1e-5,
        boundaries={2: "outflow"},
        hazard_pixel=1,
        degree=degree,
        **fixed(4),
    )
    water.advance(3000)

    points = np.stack(np.meshgrid(x[50:190:3], y[::3], indexing="ij"), -1).reshape(-1, 2) + (
        0,
        1e-6,
    )
    forest = sfd.toolkit.forest_of(water.grid)
    _, cells, weights = sfd.toolkit.Locator(forest.roots, points).locate(forest)
    film = (water.snapshot()["depth"][cells] * weights).sum(axis=1)
    kinematic = (1e-5 * points[:, 0] * 0.1 / np.sqrt(0.05)) ** 0.6  # up to 15 mm
    assert np.median(film / kinematic) == pytest.approx(1, abs=0.5)
    assert water.probe_fields(points)["depth"] == pytest.approx(film, rel=1e-9)
    maps = {name: each.values[50:190:3, ::3].ravel() for name, each in water.maps().items()}
    excess = np.nan_to_num(maps["max_depth"]) - film
    assert excess.min() > -1.01e-3 and np.percentile(excess, 90) < 0.005  # a tenth of the bumps
    assert np.nanmax(maps["max_depth"]) < 1.3 * film.max()


@pytest.mark.parametrize("degree", [0, 1, *long(2, 3)])
@pytest.mark.parametrize("manning", [0, 0.03])
def test_a_lake_ends_at_its_shore(manning, degree):
    bed = "(x - 90)/20 + 0.1*sin(y/9)"
    water = ShallowWater(strip(), bed=bed, manning=manning, degree=degree, min_level=2, max_level=8)
    water.advance(5)
    x = np.arange(0.25, 200, 0.5)
    points, exact = np.column_stack([x, 0 * x + 21]), -(x - 90) / 20 - 0.1 * np.sin(21 / 9)
    depth = water.probe_fields(points)["depth"]
    assert (depth[exact < 0] == 0).all()
    assert depth[exact > 0.1] == pytest.approx(exact[exact > 0.1], abs=1e-12)
    shown = water.snapshot()
    if degree:
        assert shown["depth"] == pytest.approx((shown["surface"] - shown["bed"]).clip(0), abs=1e-12)
        corners = sfd.toolkit.forest_of(water.grid).corners()
        assert not shown["depth"][corners[..., 0] > 92].any()
    assert fd.assemble(water.depth() * fd.dx) == pytest.approx(water.mass(), rel=1e-13)


def test_the_file_for_paraview_has_no_water_on_land(cli):
    run = cli('-samoa_box 0,1000,0,1000 -sw_bed "(x-490)/20" -samoa_end_time 5 -samoa_max_level 10')
    file = meshio.read(run.folder / "solution_00000.vtu")
    exact = ((490 - file.points[:, 0]) / 20).clip(0)
    assert file.point_data["depth"] == pytest.approx(exact, abs=1e-9)


ACROSS = {
    "along edges": (100, 0, 100, 50),
    "diagonals": (50, 0, 100, 50),
    "anywhere": (61.3, -7, 83.1, 58),
    "inlet": (0, 0, 0, 50),
    "outlet": (200, -10, 200, 60),
}


@pytest.mark.parametrize(
    ("degree", "more"),
    [
        (0, {}),
        (1, {}),
        *long((2, {}), (3, {}), (1, {"local_steps": True}), (1, {"min_level": 1, "max_level": 6})),
    ],
)
def test_sections_across_a_valley_carry_the_river(degree, more):
    lines = ACROSS | {"back": (130, 50, 120, 0), "bank to bank": (110, 10.5, 110, 37)}
    lines |= {"south": (70, 0, 75, 22), "north": (75, 22, 71, 50), "wall": (0, 0, 200, 0)}
    water = ShallowWater(
        strip(),
        bed="0.004*(200 - x) + abs(y - 24)/8",
        manning=0.04,
        discharge={1: 8},
        boundaries={2: "outflow"},
        sections=lines,
        degree=degree,
        **fixed(4) | more,
    )
    water.advance(1500)
    found = water.discharges()
    assert water.probe_fields([(110, 10.5), (110, 37)])["depth"].max() == 0
    assert found.pop("wall") == 0 and found.pop("inlet") == pytest.approx(8, rel=1e-12)
    found |= {"back": -found["back"], "halves": found.pop("south") + found.pop("north")}
    error = 0.03 if degree == 2 else 0.005  # there, the flow itself alternates from step to step
    assert found == pytest.approx(dict.fromkeys(found, 8), rel=error)


@pytest.mark.parallel([1, 2, 3])
def test_any_line_through_a_uniform_flow_has_the_exact_discharge(rng):
    lattice = rng.integers(0, 5, (60, 4)) / 4  # along edges and sides, and through vertices
    lines = np.vstack([lattice, rng.uniform(0, 1, (30, 4)), [0.41, 0.3, 0.411, 0.302]])
    lines = lines[(lines[:, :2] != lines[:, 2:]).any(axis=1)]
    dx, dy = (lines[:, 2:] - lines[:, :2]).T
    for mesh in (fd.UnitSquareMesh(4, 4), jittered_square(4), fd.PeriodicUnitSquareMesh(4, 4)):
        grid = sfd.SierpinskiGrid(mesh)
        water = ShallowWater(
            grid,
            bed=-2,
            velocity_x=0.3,
            velocity_y=-0.4,
            boundaries=dict.fromkeys(sfd.toolkit.forest_of(grid).roots.boundary_tags, "open"),
            sections={str(k): line for k, line in enumerate(lines)},
            **fixed(2),
        )
        assert [*water.discharges().values()] == pytest.approx(0.6 * dy + 0.8 * dx, abs=1e-12)


@pytest.mark.long
def test_sections_on_the_sphere_are_in_cubic_metres():
    water = ShallowWater(
        sfd.SierpinskiGrid.rectangle(1, 1, 4, 4, origin=(178, 58)),
        lonlat=True,
        bed=-100,
        velocity_x=0.3,
        velocity_y=0.2,
        sections={"meridian": (-179.3, 59, -179.3, 61), "parallel": (179, 60.1, -179, 60.1)},
        **fixed(8),
    )
    length = np.radians(2) * 6367500
    exact = {"meridian": 30 * length, "parallel": -20 * length * np.cos(np.radians(60.1))}
    assert water.discharges() == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"a": (300, 0, 300, 50)}, "'a', 300,0,300,50, lies outside the domain"),
        ({"a": (200, 50, 210, 60)}, "lies outside the domain"),
        ({"a": (3, 4, 3, 4)}, "two different ends"),
        ({"a": (3, 4, "far")}, "four finite numbers"),
        ([(0, 0, 1, 1)], "must map names to lines"),
        ("missing.csv", "`sections`: .*missing.csv"),
    ],
)
def test_bad_sections_are_refused(sections, message):
    with pytest.raises(sfd.InputError, match=message):
        ShallowWater(strip(), bed=-1, sections=sections)


def test_the_map_has_the_greatest_product_and_not_the_product_of_the_greatest():
    grid = sfd.SierpinskiGrid.rectangle(16, 1, 16, 1)
    water = ShallowWater(grid, bed=0, surface="x < 8", max_level=8, hazard_pixel=0.1)
    water.advance(1)
    maps, c = {name: each.values[:, 3] for name, each in water.maps().items()}, np.sqrt(G)
    x = (np.arange(160) + 0.5) * 0.1 - 8
    ritter, inner = (2 * c - x) ** 2 / (9 * G) * 2 * (c + x) / 3, (abs(x) > 1) & (abs(x) < 2.5)
    assert maps["max_depth_speed"][inner] == pytest.approx(ritter[inner], abs=0.04)
    assert (maps["max_depth"] * maps["max_speed"] > 1.1 * ritter)[inner].all()


@pytest.mark.parametrize("degree", [0, 1])
def test_the_maps_of_a_brook_have_no_gaps_and_a_drained_lake_floods_no_bank(degree):
    water = brook(0.08, 0.02, degree, surface=0, velocity_x=0, hazard_pixel=2)[0]
    water.advance(900)
    assert water.maps()["max_depth"].values[10:90] == pytest.approx(0.08, rel=0.3)

    lake = ShallowWater(
        strip(),
        bed="abs(y - 24)/4 - x/50",
        surface="where(x < 100, 2, -9)",
        manning=0.03,
        boundaries={2: "outflow"},
        degree=degree,
        max_level=6,
        min_level=2,
        hazard_pixel=1,
    )
    lake.advance(200)
    assert np.nanmax(lake.maps()["max_surface"].values[:90]) < 2.15  # its cells rise by 1.7 m


@pytest.mark.parametrize("manning", [0, 0.03])
def test_the_run_up_of_a_tide_lies_on_the_contour_of_high_water(manning):
    water = ShallowWater(
        strip(100),
        bed="(x - 50)/(10 + y/5)",
        boundaries={1: "0.5*(1 - cos(2*pi*t/600))"},
        manning=manning,
        hazard_pixel=1,
        **fixed(6),
    )
    water.advance(350)
    table = water.records()["runup"]
    along, x, y, height, distance, stretch = np.transpose(table.rows)
    assert height == pytest.approx(1, abs=0.03) and (stretch == 1).all()
    assert x == pytest.approx(50 + 10 + y / 5, abs=2.5) and distance == pytest.approx(x - 50)
    assert y[[0, -1]] == pytest.approx([0.5, 49.5]) and (np.diff(along) > 0).all()
    assert along[-1] == pytest.approx(50, rel=0.1)
    assert ShallowWater(strip(), bed=-1, hazard=True, max_level=2).records() == {}


@pytest.mark.parametrize(
    ("settings", "label"),
    [
        ({"bed": "x/50 - 1"}, "depth (m)"),
        ({"bed": -1, "rain": 1e-5}, "depth (m)"),
        ({"bed": -1, "discharge": {1: 3}}, "depth (m)"),
        ({"bed": "x/50 - 3", "boundaries": {1: "sin(t)"}}, "surface (m)"),
        ({"bed": "x/50 - 1", "displacement": "x < 9"}, "surface (m)"),
    ],
)
def test_floods_are_drawn_by_depth_and_seas_by_surface(settings, label):
    picture = ShallowWater(strip(), max_level=4, **settings).picture()
    assert picture.label == label and (picture.terrain is None) == (label == "surface (m)")


FLOOD = (
    '-samoa_box 0,200,0,50 -sw_bed "0.01*(100 - x) + abs(y - 24)/8" -sw_manning 0.04 -sw_hazard '
    '-sw_discharge_1 "t/4" -samoa_min_level 2 -samoa_max_level 6 -samoa_output_interval 0 '
    "-samoa_probe_interval 10"
)
SERIES = "probes probes_depth probes_velocity_x probes_velocity_y sections"


def tables(folder):
    (folder / "p.csv").write_text("name,x,y\nbrook,30,23\nlake,180,25\nbank,100,48\n")
    (folder / "s.csv").write_text("name,x0,y0,x1,y1\nupper,20,0,31,50\nlong,0,20,200,30\n")
    (folder / "other.csv").write_text("upper,21,0,31,50\nlong,0,20,200,30\n")


def rows_of(folder, name):
    return np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)


@pytest.mark.parallel([1, 2])
def test_the_files_outlast_a_restart_and_are_those_of_one_rank(cli, shared_path):
    on_first_rank(tables, shared_path)
    first = cli(f"{FLOOD} -samoa_probes p.csv -sw_sections s.csv -samoa_end_time 30")
    refused = cli(f"-samoa_restart {first.folder} -sw_sections other.csv")
    assert refused.status == 2 and ("other sections" in refused.err or fd.COMM_WORLD.rank)
    on_first_rank(
        (first.folder / "sections.csv").write_text, "time,upper,long\n0.0,0"
    )  # as by a kill
    assert cli(f"-samoa_restart {first.folder} -samoa_end_time 60").status == 0

    water = ShallowWater(
        strip(comm=fd.COMM_SELF),
        bed="0.01*(100 - x) + abs(y - 24)/8",
        manning=0.04,
        hazard=True,
        discharge={1: "t/4"},
        min_level=2,
        max_level=6,
        sections=shared_path / "s.csv",
    )
    expected, points = [], [(30, 23), (180, 25), (100, 48)]
    for time in range(0, 61, 10):
        water.advance(time)
        values = [water.probe(points), *water.probe_fields(points).values()]
        expected.append([[time, *each] for each in (*values, water.discharges().values())])
    for name, rows in zip(SERIES.split(), zip(*expected, strict=True), strict=True):
        assert rows_of(first.folder, name).tolist() == list(rows), name
    assert rows_of(first.folder, "runup").tolist() == water.records()["runup"].rows
    assert expected[-1][-1][1] > 5 and expected[-1][1][1] > 0.5 and expected[-1][1][3] == 0
    written = sfd.toolkit.as_field(first.folder / "max_depth_speed.tif", "map")
    assert written.extent == pytest.approx((0, 200, 0, 50))


def test_sections_need_no_probes_and_may_join_at_a_restart(cli, shared_path):
    tables(shared_path)
    alone = cli(f"{FLOOD} -sw_sections s.csv -samoa_end_time 20")
    assert not (alone.folder / "probes.csv").exists()
    first = cli(f"{FLOOD} -samoa_probes p.csv -samoa_end_time 10")
    cli(f"-samoa_restart {first.folder} -sw_sections s.csv -samoa_end_time 20")
    whole, late = rows_of(alone.folder, "sections"), rows_of(first.folder, "sections")
    assert whole[:, 0].tolist() == late[:, 0].tolist() == [0, 10, 20]
    assert np.isnan(late[:2, 1:]).all() and (late[2] == whole[2]).all()
