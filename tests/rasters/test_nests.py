"""Several rasters as one, windows of large ones, the date line, and means under triangles."""

import itertools
import tracemalloc

import numpy as np
import pytest
from helpers import mesh_from
from mpi4py import MPI
from raster_files import (
    WRITERS,
    bed_over,
    cf,
    esri,
    points_in,
    roots_of,
    sampled,
    table,
    tiff,
    xyz,
)

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.rasters import _nest, _windows
from samoa_fd.toolkit import as_field, bisect, forest_of

BOX = (0, 40, 0, 40)


def centres(start, end, size):
    return np.arange(start + size / 2, end, size)


def flat(path, box, size, value, write=esri):
    x, y = centres(*box[:2], size), centres(*box[2:], size)
    return write(path, x, y, sampled(value if callable(value) else lambda x, y: value, x, y))


@pytest.fixture
def nest(tmp_path):
    """An ocean at -9, a bay at -5, and a harbour at -1 that has a gap."""

    def harbour(x, y):
        return np.where((x > 16) & (y > 16), np.nan, -1.0)

    return [
        flat(tmp_path / "ocean.nc", BOX, 4, -9, cf),
        flat(tmp_path / "bay.asc", (8, 18, 8, 30), 1, -5),
        flat(tmp_path / "harbour.tif", (12, 20, 12, 20), 0.25, harbour, tiff),
    ]


def test_the_finest_wins_in_any_order_and_its_gaps_fall_through(nest):
    points = np.array([[2, 2], [8.01, 9], [12.01, 13], [15.875, 17], [17, 17], [19, 19], [19, 13]])
    for files in itertools.permutations(nest):
        for source in (files, ",".join(map(str, files))):
            bed = bed_over(source, BOX)
            assert bed(points).tolist() == [-9, -5, -1, -1, -5, -9, -1]
            assert (bed.extent, bed.pixel_area) == (BOX, 0.0625)
    assert as_field(list(map(str, nest)), "bed")(points).tolist() == bed(points).tolist()
    assert bed_over(nest, (0, 10, 0, 10)).pixel_area == 1


def test_a_coarse_gap_needs_no_fill_under_fine_data(tmp_path):
    def ocean(x, y):
        return np.where((abs(x - 20) < 8) & (abs(y - 20) < 8), np.nan, -9.0)

    files = [flat(tmp_path / "a", BOX, 4, ocean), flat(tmp_path / "b", (12, 28, 12, 28), 1, -1)]
    bed = bed_over(files, BOX)
    assert bed(np.array([[10, 20], [12.1, 20], [20, 20]])).tolist() == [-9, -1, -1]
    flat(files[1], (12, 28, 12, 24), 1, -1)
    with pytest.raises(InputError, match=r"4 point.*x 14 to 26, y 26 to 26"):
        bed_over(files, BOX)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_tiles_side_by_side_are_the_whole_file(write, tmp_path, rng):
    knots, z, halves = centres(0, 40, 4), rng.random((10, 10)), (slice(0, 4), slice(4, 10))
    tiles = [
        write(tmp_path / f"{i.start}{j.start}", knots[i], knots[j], z[i, j])
        for i, j in itertools.product(halves, repeat=2)
    ]
    whole, tiled = bed_over(write(tmp_path / "whole", knots, knots, z), BOX), bed_over(tiles, BOX)
    corners = points_in(BOX, rng, (300, 3))
    assert tiled.extent == whole.extent
    assert tiled(corners) == pytest.approx(whole(corners), abs=1e-13)
    assert tiled.mean_over(corners) == pytest.approx(whole.mean_over(corners), abs=1e-12)

    with pytest.raises(InputError, match=r"covers.*lacks data within x 1\d\S* to 40, y 1\d\S* to"):
        bed_over(tiles[:3], BOX)
    l_shape = mesh_from([(0, 0), (40, 0), (15, 15), (0, 40)], [(0, 1, 2), (0, 2, 3)])
    assert as_field(tiles[:3], "bed").over(forest_of(SierpinskiGrid(l_shape)).roots).extent


def test_files_in_different_projections_do_not_nest(tmp_path):
    knots, z = centres(0, 40, 4), np.zeros((10, 10))
    files = [
        tiff(tmp_path / f"{n}", knots, knots, z, crs=f"EPSG:{n}") for n in (32618, 26918, 32619)
    ]
    assert bed_over(files[:2], BOX).crs
    with pytest.raises(InputError, match="different coordinate systems"):
        as_field(files, "bed")


def test_commas_in_names_and_missing_members(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flat(tmp_path / "a,b", BOX, 4, -9), flat(tmp_path / "c, d.asc", (0, 8, 0, 8), 1, -5)
    points = np.array([[1, 1], [30, 30]])
    assert as_field("a,b", "bed")(points).tolist() == [-9, -9]
    for text in ("a,b,c, d.asc", "c, d.asc, a,b,"):
        assert as_field(text, "bed")(points).tolist() == [-5, -9]
    with pytest.raises(InputError, match=r"no file gone\.tif$"):
        as_field("gone.tif,a,b", "bed")
    assert as_field("max(x,y)", "bed")(points).tolist() == [1, 30]
    with pytest.raises(InputError, match="formula"):
        as_field("max(x,,y)", "bed")


@pytest.mark.parallel([1, 2])
def test_a_nest_from_an_options_file_survives_the_summary_and_a_restart(cli, shared_path):
    folder = shared_path / "Talcahuano, Chile"
    if MPI.COMM_WORLD.rank == 0:
        folder.mkdir()
        (
            flat(folder / "ocean.nc", BOX, 4, -9, cf),
            flat(folder / "bay.tif", (0, 9, 0, 9), 1, -5, tiff),
        )
        (folder / "run.opts").write_text("-sw_bed ocean.nc:z,bay.tif\n-samoa_max_level 6\n")
    common = "-samoa_output_interval 0 -samoa_output_dir out"
    first = cli(f"-options_file '{folder}/run.opts' -samoa_max_steps 1 {common}").summary
    assert first["options"]["sw_bed"] == f"{folder}/ocean.nc:z,{folder}/bay.tif"
    assert first["mass"]["initial"] == pytest.approx(9 * 40**2 - 4 * 9**2, rel=5e-3)
    MPI.COMM_WORLD.barrier()
    rest = cli("-samoa_restart out -samoa_max_steps 2").summary
    assert (rest["steps"], rest["options"]["sw_bed"]) == (2, first["options"]["sw_bed"])


@pytest.mark.parametrize("name", ["GeoTIFF", "NetCDF 3", "NetCDF 4"])
def test_only_the_window_is_read(name, tmp_path, rng, monkeypatch):
    knots, z = 1000 + np.arange(1500.0), rng.integers(0, 3, (1500, 1500), "i2")
    path, box = WRITERS[name](tmp_path / "large", knots, knots, z), (1700, 1720.3, 2400.7, 2499.5)
    expected, points = as_field(path, "bed"), points_in(box, rng)
    expected(points), roots_of(box)
    tracemalloc.start()
    unread = as_field(path, "bed")
    bed = bed_over(unread, box)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < z.nbytes / 4 and (unread.extent, unread.pixel_area) == (expected.extent, 1)
    assert (bed(points) == expected(points)).all()
    with pytest.raises(InputError, match="nan at x = 1100"):
        bed(np.array([1100.0, 2450]))

    assert bed.over(roots_of(box), None, "bed_fill") is bed
    assert bed_over(bed, (1000, 1200, 1000, 1200))(np.array([1100, 1001])) == z[100, 1]
    monkeypatch.setattr(_nest, "MAX_SAMPLES", 10**6)
    with pytest.raises(InputError, match=r"2,250,000 samples.*limit"):
        bed_over(unread, unread.extent)


def globe(x, y):
    return 3000 * np.sin(np.radians(3 * x)) * np.cos(np.radians(y)) + 10 * y


@pytest.mark.parametrize("windowed", [False, True])
@pytest.mark.parametrize("write", [tiff, cf, xyz])
@pytest.mark.parametrize("start", [-180, 0])
@pytest.mark.parametrize("samples", ["centres", "nodes", "both ends"])
def test_a_global_file_wraps_round(samples, start, write, windowed, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(_windows, "_READ_WHOLE", 0 if windowed else 10**9)
    first, y = 5 * (samples == "centres"), centres(-90, 90, 10)
    x, long = start + first + 10.0 * np.arange(36 + (samples == "both ends")), np.arange(-60, 60.0)
    path = write(tmp_path / "globe", x, y, sampled(globe, x, y))
    long = first + 10 * long
    expected = as_field(cf(tmp_path / "unrolled", long, y, sampled(globe, long, y)), "bed")
    for west, east in [(150, 210), (-200, -170), (-20, 20), (340, 360), (-180, 180), (0, 360)]:
        bed = bed_over(path, box := (west, east, -30, 40), lonlat=True)
        corners = points_in(box, rng, (50, 3))
        assert bed(corners) == pytest.approx(expected(corners), abs=1e-9)
        assert bed.mean_over(corners) == pytest.approx(expected.mean_over(corners), abs=1e-8)


@pytest.mark.parametrize("write", [cf, xyz])
def test_longitudes_that_jump_at_the_date_line(write, tmp_path, rng):
    x, y = centres(170, 190, 1), centres(0, 10, 1)
    z, points = sampled(globe, x, y), points_in((170, 190, 0, 10), rng)
    keywords = {"names": ("lon", "lat")} if write is cf else {}
    path = write(tmp_path / "leaping", (x + 180) % 360 - 180, y, z, **keywords)
    expected = as_field(esri(tmp_path / "running", x, y, z), "bed")(points)
    for turn in (0, -360):
        bed = bed_over(path, (170 + turn, 190 + turn, 0, 10), lonlat=True)
        assert bed(points + [turn, 0]) == pytest.approx(expected)
        assert bed.extent[0] == pytest.approx(170 + turn, abs=0.5)


def test_a_nest_may_mix_the_two_conventions(tmp_path):
    ocean = flat(tmp_path / "ocean", (-160, -150, 15, 25), 1, lambda x, y: 100 * x)
    files = [ocean, flat(tmp_path / "harbour", (203, 204, 20, 21), 0.25, -5)]
    assert as_field(files, "bed").extent == (-160, -150, 15, 25)
    for x in (-156.5, 203.5):
        bed = bed_over(files, (x - 2, x + 2, 18, 22), lonlat=True)
        assert bed(np.array([[x, 20.5], [x + 1, 20.5]])).tolist() == [-5, -15550]


def fine_means(field, corners, halvings):
    """The mean of the values at the centres of many equal parts of each triangle."""
    parts = corners
    for _ in range(halvings):
        parts = bisect(parts)
    return field(parts.mean(axis=1)).reshape(len(corners), -1).mean(axis=1)


def test_means_are_exact_on_a_bilinear_surface(tmp_path, rng):
    def saddle(x, y):
        return 3 + (x - 5e5) * (y - 4e6) / 100

    x, y = 5e5 + np.sort(rng.uniform(-9, 49, 80)), 4e6 + np.arange(-1, 42.0)
    bed = as_field(cf(tmp_path / "saddle", x, y, sampled(saddle, x, y)), "bed")
    for size in (1e-5, 0.3, 3, 20):
        offsets = size * rng.uniform(-1, 1, (500, 3, 2)) * rng.choice([1, 1, 1e-3], (500, 1, 2))
        corners = [5e5, 4e6] + points_in((size, 40 - size) * 2, rng, (500, 1)) + offsets
        middles = (corners + np.roll(corners, 1, axis=1)) / 2
        assert bed.mean_over(corners) == pytest.approx(saddle(*middles.T).mean(axis=0), abs=1e-9)


@pytest.mark.parametrize("keywords", [{"fill": 2}, {"fill": 2, "zero_outside": True}])
def test_means_are_the_integral_of_a_rough_nest(keywords, tmp_path, rng):
    def rough(x, y):
        return np.where(np.sin(x / 2) * np.cos(y / 3) > 0.5, np.nan, rng.random((len(x), y.size)))

    files = [
        flat(tmp_path / "coarse", BOX, 4, rough),
        flat(tmp_path / "fine", (5, 25, 9, 30), 0.5, rough),
        table(tmp_path / "soundings", *points_in((15, 38, 3, 33), rng).T, rng.random(200)),
    ]
    bed, corners = bed_over(files, BOX, **keywords), points_in((-5, 45) * 2, rng, (25, 3))
    corners = corners if "zero_outside" in keywords else corners.clip(0, 40)
    means = bed.mean_over(corners)
    assert means == pytest.approx(fine_means(bed, corners, 15), abs=2e-3)

    parts = corners
    for _ in range(9):
        parts = bisect(parts)
    of_parts, order = bed.mean_over(parts), rng.permutation(len(parts))[:999]
    assert of_parts.reshape(25, -1).mean(axis=1) == pytest.approx(means, abs=1e-11)
    assert (bed.mean_over(parts[order]) == of_parts[order]).all()


def test_means_miss_no_spike_and_no_dyke(tmp_path):
    knots, z = centres(0, 1000, 1), np.zeros((1000, 1000), "f4")
    z[123, 777], z[600, 100:500] = 1e6, 1000
    bed = bed_over(tiff(tmp_path / "spike", knots, knots, z), (0, 1000, 0, 1000))
    halves = np.array([[[0, 0], [1000, 1000], [0, 1000]], [[0, 0], [1000, 1000], [1000, 0]]])
    assert bed.mean_over(halves) == pytest.approx([2, 0.8], rel=1e-12)


def test_a_level_bed_has_its_own_value_as_every_mean(tmp_path, rng):
    bed = bed_over(flat(tmp_path / "level", BOX, 0.5, -4000.1), BOX)
    corners = np.concatenate([points_in(BOX, rng, (99, 3)), np.ones((1, 3, 2))])
    assert (bed.mean_over(corners) == -4000.1).all()
    assert bed.mean_over(corners[:0]).shape == (0,)
