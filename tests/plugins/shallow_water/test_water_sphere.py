"""Longitude and latitude, and the Coriolis force."""

import firedrake as fd
import numpy as np
import pytest
import rasterio
from helpers import centres, imbalance, long, means, on_first_rank, square
from lakes import step_with_random_marks
from scipy.special import eval_legendre
from test_water_exact import orders

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.plugins.shallow_water import ShallowWater
from samoa_fd.toolkit import as_field

G, RADIUS, ROTATION = 9.81, 6367.5e3, 7.292115e-5
OPEN = dict.fromkeys((1, 2, 3, 4), "open")


def patch(x0, x1, y0, y1):
    return SierpinskiGrid.rectangle(1, 1, x1 - x0, y1 - y0, origin=(x0, y0))


def uniform(level):
    return {"min_level": level, "max_level": level, "hazard": False}


@pytest.mark.parametrize("degree", [1, *long(0, 2, 3)])
def test_the_real_ocean_stays_at_rest_under_random_marks(degree, data, rng, figure):
    water = ShallowWater(
        patch(-120, -60, -60, 0),
        bed=data / "chile_2010" / "etopo10min120W60W60S0S.asc",
        lonlat=True,
        coriolis=True,
        boundaries=OPEN,
        degree=degree,
        adapt_every=0,
        min_level=3,
        max_level=13,
    )
    initial = water.mass()
    record = step_with_random_marks(water, rng, steps=200)
    figure(speed=water.max_speed, imbalance=imbalance(water, initial), **record)
    assert water.max_speed < 1e-8 and imbalance(water, initial) < 1e-12
    assert record["least share changed"] > 0.1 and record["shore cells merged"] > 200


def test_the_volume_is_that_of_the_spheres_patch():
    water = ShallowWater(patch(170, 200, 10, 70), bed=-2, lonlat=True, radius=1e6, max_level=12)
    area = 1e12 * np.radians(30) * (np.sin(np.radians(70)) - np.sin(np.radians(10)))
    assert water.mass() == pytest.approx(2 * area, rel=1e-12)


@pytest.mark.parametrize("degree", [0, 1])
def test_a_zonal_flow_stays_in_geostrophic_balance(degree, figure):
    """Test 2 of Williamson et al. (1992), between two walls."""
    speed, errors = 40, []

    def surface(x, y):
        return -(RADIUS * ROTATION * speed + speed**2 / 2) * np.sin(np.radians(y)) ** 2 / G

    for level in (4, 6, 8):
        water = ShallowWater(
            SierpinskiGrid(fd.PeriodicRectangleMesh(4, 4, 60, 60, direction="x")),
            bed=-3000,
            surface=surface,
            velocity_x=f"{speed}*cos(y*pi/180)",
            lonlat=True,
            coriolis=True,
            degree=degree,
            **uniform(level),
        )
        initial = water.mass()
        water.advance(20_000)
        assert imbalance(water, initial) < 1e-13
        errors.append(np.abs(means(water, "surface") - surface(*centres(water.grid))).mean())
    figure(errors=np.array(errors), orders=orders(errors))
    assert orders(errors).min() > degree + 0.7


def ring_wave(time):
    """The linear wave from a hump at 60 N, as a series of Legendre's polynomials."""
    cosines, weights = np.polynomial.legendre.leggauss(400)
    n = np.arange(150)[:, None]
    hump = np.exp(-((np.arccos(cosines) / 0.07) ** 2))
    amplitudes = (n + 0.5) * (eval_legendre(n, cosines) @ (weights * hump))[:, None]
    amplitudes *= np.cos(np.sqrt(G * 4000 * n * (n + 1)) / RADIUS * time)
    angles = np.linspace(0, np.pi, 4000)
    profile = 0.01 * (amplitudes * eval_legendre(n, np.cos(angles))).sum(axis=0)

    def surface(x, y):
        x, y, middle = np.radians(x - 180), np.radians(y), np.radians(60)
        cosine = np.sin(y) * np.sin(middle) + np.cos(y) * np.cos(middle) * np.cos(x)
        return np.interp(np.arccos(cosine.clip(-1, 1)), angles, profile)

    return surface


@pytest.mark.parametrize(
    "options",
    [
        {"max_level": 14, "tolerance": 0.3},
        pytest.param({"engine": "ufl", **uniform(12)}, marks=pytest.mark.long),
        pytest.param({"degree": 3, **uniform(9)}, marks=pytest.mark.long),
    ],
)
def test_a_ring_wave_spreads_along_great_circles(options, figure):
    grid = SierpinskiGrid.rectangle(2, 1, 100, 50, origin=(130, 35))
    water = ShallowWater(grid, bed=-4000, surface=ring_wave(0), lonlat=True, **options)
    initial = water.mass()
    water.advance(7000)
    points = np.random.default_rng(0).uniform((140, 40), (220, 80), (600, 2))
    exact = ring_wave(7000)(*points.T)
    error = np.abs(water.probe(points) - exact).max() / exact.max()
    figure(error=error)
    assert error < 0.03 and imbalance(water, initial) < 1e-13
    assert water.probe(points - [360, 0]) == pytest.approx(water.probe(points), abs=1e-12)


@pytest.mark.parametrize(("degree", "latitude"), [(0, 30), (1, -30)])
def test_a_stream_turns_in_inertial_circles(degree, latitude):
    turning = {"coriolis": True, "latitude": latitude, "degree": degree}
    water = ShallowWater(square(1e8), bed=-1, velocity_x=0.1, **turning, **uniform(8))
    water.advance(time := 60_000)
    middle = np.hypot(*(centres(water.grid) - 5e7)).argmin()
    angle = -2 * ROTATION * np.sin(np.radians(latitude)) * time
    expected = 0.1 * np.array([np.cos(angle), np.sin(angle)])
    assert means(water, "velocity")[middle] == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("name", ["gebco.nc", "gebco_2022*", "kahului*", "japan_dem.tif"])
def test_each_public_bed_drives_a_run_and_a_gis_places_its_maps(cli, data, name):
    (bed,) = (data / "bathymetry_formats").glob(name)
    common = f"-sw_bed '{bed}' -samoa_max_steps 5 -samoa_max_level 14 -samoa_output_interval 0"
    refused = cli(common)
    assert refused.status == 2 and "-sw_lonlat" in refused.err
    run = cli(f"{common} -sw_lonlat -sw_bc_1 0.1 -sw_bc_4 0.1 -sw_bc_3 open")
    mass, (x0, x1, y0, y1) = run.summary["mass"], numbers_in(run.summary["options"]["samoa_box"])
    assert mass["final"] == pytest.approx(mass["initial"] + mass["inflow"], rel=1e-13)
    assert mass["inflow"] != 0
    with rasterio.open(run.folder / "max_depth.tif") as raster:
        west = (x0 + 180) % 360 - 180
        assert raster.crs.to_epsg() == 4326
        assert tuple(raster.bounds) == pytest.approx((west, y0, west + x1 - x0, y1))
        depths = raster.read(1)[raster.height // 2]
        x, y = raster.xy([raster.height // 2] * raster.width, range(raster.width))
    beneath = -as_field(bed, "bed")(np.column_stack([np.add(x, x0 - west), y]))
    inner = (beneath > 0.5) & (abs(np.linspace(-1, 1, len(x))) < 0.7)  # where no wave has come
    assert inner.any() and depths[inner] == pytest.approx(beneath[inner], abs=0.01)


def numbers_in(text):
    return map(float, text.split(","))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-sw_lonlat -samoa_box 0,5000,0,5000", "-sw_lonlat takes degrees"),
        ("-sw_coriolis", "-sw_coriolis needs -sw_lonlat, or the -sw_latitude"),
        ("-sw_latitude 50", "-sw_latitude is for -sw_coriolis"),
        ("-sw_coriolis -sw_latitude 95", "-sw_latitude must be"),
        ("-sw_hazard_box 5,6,5,6", "-sw_hazard_box: the box 5,6,5,6 lies outside the domain"),
        ("-sw_hazard_pixel 1e-9", "-sw_hazard_pixel gives"),
        ("-sw_crs nonsense", "-sw_crs"),
        ("-sw_discharge_1 x", "-sw_discharge_1: it varies with x or y, but must be the total"),
        ("-sw_discharge_1 -2", "-sw_discharge_1: it must not be negative"),
        ("-sw_discharge_9 1", "-sw_discharge_9: no part of the boundary"),
        ("-sw_discharge_1 1 -sw_bc_1 open", "a condition and a discharge"),
        ("-sw_rain -1e-6", "-sw_rain: it must not be negative"),
        ("-sw_fault none.csv", "-sw_fault"),
        ("-sw_displacement 'log(x - 0.5)'", "-sw_displacement: it is nan"),
        ("-sw_regions far.csv", "-sw_regions: the box 5,6,5,6 lies outside the domain"),
    ],
)
@pytest.mark.parallel([1, 2])
def test_bad_options_are_named(cli, shared_path, options, cause):
    on_first_rank((shared_path / "far.csv").write_text, "1 4 0 9 5 6 5 6")
    run = cli(f"-samoa_box 0,1,0,1 -sw_bed -1 -samoa_max_level 4 -samoa_end_time 1 {options}")
    assert run.status == 2
    assert fd.COMM_WORLD.rank or cause in run.err


@pytest.mark.parametrize(
    ("saved", "loading", "message"),
    [
        ({}, {"lonlat": False}, "radius 6,367,500 m and this run has none; add lonlat=True"),
        ({"lonlat": False}, {}, "no sphere and this run has one of radius 6,367,500 m; leave out"),
        ({"radius": 1e6}, {}, "1,000,000 m and this run has one of 6,367,500 m; give radius=1000"),
        ({}, {"hazard": True}, "no hazard maps and this run has hazard maps of 3 by 3 pixels"),
    ],
)
def test_a_refused_checkpoint_says_how_it_differs(saved, loading, message, tmp_path):
    def lake(changes):
        return ShallowWater(square(), bed=-1, **{"lonlat": True} | uniform(2) | changes)

    lake(saved).save_checkpoint(tmp_path / "lake.h5")
    with pytest.raises(InputError, match=message):
        lake(loading).load_checkpoint(tmp_path / "lake.h5")
