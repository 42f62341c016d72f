"""Each format of rasters on its own. Nests, windows and means are in test_nests.py."""

import fcntl
import math
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from raster_files import (
    WRITERS,
    bed_over,
    cf,
    esri,
    netcdf,
    points_in,
    rows_of,
    sampled,
    table,
    tiff,
    xyz,
)
from scipy.interpolate import LinearNDInterpolator

from samoa_fd import InputError
from samoa_fd.fields import _data_files
from samoa_fd.rasters._geotiff import check_crs, write_geotiff
from samoa_fd.tables import _text
from samoa_fd.toolkit import as_field

X, Y = np.arange(10.5, 15), np.arange(20.5, 24)
BOX, INNER = (10, 15, 20, 24), (10.5, 14.5, 20.5, 23.5)
POINTS = np.array([[11.2, 21.1], [14.4, 23.3], [12.5, 20.5]])
UTM = "EPSG:32618"

every_format = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
both_versions = pytest.mark.parametrize("version", [3, 4])
with_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def plane(x, y):
    return 0.5 * x - 0.25 * y


Z = sampled(plane, X, Y)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my bëd.dat"


def assert_is_the_plane(source, extent=BOX, **keywords):
    bed = bed_over(source, BOX, **keywords)
    assert bed(POINTS) == pytest.approx(plane(*POINTS.T))
    assert bed.extent == pytest.approx(extent)
    return bed


def assert_refused(source, cause, box=BOX, **keywords):
    with pytest.raises(InputError, match=f"^bed: .*my bëd.*{cause}"):
        bed_over(source, box, **keywords)


PUBLIC = {
    "*/gebco.nc": ((301, 240), (-11.5083, -9, 58, 60), (-2320, -169)),
    "*/gebco_2022*": ((607, 348), (-119.5208, -116.9917, 32.3292, 33.7792), (-3221, 1640)),
    "*/kahului*": ((65, 46), (203.5189, 203.5371, 20.8899, 20.9028), (-16.7, 13.3)),
    "*/japan_dem.tif": ((945, 615), (122, 185, 14, 55), (-9685, 2395)),
    "*/etopo10min*": ((361, 361), (-120, -60, -60, 0), (-7939, 5614)),
    "*/dtopo_usgs*": ((100, 100), (-77, -67, -40, -30), (-2.446, 5.232)),
}


@pytest.mark.parametrize("pattern", PUBLIC)
def test_public_files_give_their_published_extent_and_range(pattern, data):
    (file,), (shape, extent, limits) = data.glob(pattern), PUBLIC[pattern]
    bed, (_, (raster,)) = as_field(file, "bed"), _data_files.read_data(file)
    assert bed.extent == pytest.approx(extent, abs=1e-4)
    assert bed.in_degrees == ("dtopo" not in pattern) and not bed.varies_in_time
    samples = np.stack(np.meshgrid(raster.x, raster.y, indexing="ij"), axis=-1)
    values = bed_over(bed, bed.extent, lonlat=True)(samples)
    assert values.shape == shape
    assert (values.min(), values.max()) == pytest.approx(limits, rel=3e-3)


def test_the_public_files_lie_the_right_way_up(data):
    def at(pattern, x, y):
        box = x - 0.1, x + 0.1, y - 0.1, y + 0.1
        return bed_over(*data.glob(pattern), box, lonlat=True)(np.array([x, y]))

    assert at("*/etopo10min*", -68, -20) > 3000  # the Altiplano
    assert at("*/japan_dem.tif", 144.3, 38.5) < -6000  # the Japan Trench
    assert at("*/japan_dem.tif", -177, 50.3) < -5000  # the Aleutian Trench
    assert at("*/gebco.nc", -9.2, 58.15) > -600  # the Hebridean shelf's edge
    assert at("*/dtopo_usgs*", -72.7, -35.7) > 3


@every_format
def test_a_plane_is_the_same_in_every_format_whatever_its_suffix(write, path):
    assert_is_the_plane(write(path, X, Y, Z), INNER if write is xyz else BOX)
    assert as_field(path, "bed")(np.array([0.0, 99.0])) == Z[0, -1]


@every_format
def test_gaps_are_counted_and_located_unless_filled(write, path):
    write(path, X, Y, np.where((X[:, None] > 13) & (Y == 21.5), np.nan, Z))
    assert_refused(path, "2 point.*x 13.5 to 14.5, y 21.5 to 21.5.*-fill", fill_name="-fill")
    assert bed_over(path, BOX, fill=7)(np.array([14.5, 21.5])) == 7
    assert bed_over(path, (10, 13, 20, 24))(np.array([13, 21.5])) == plane(12.5, 21.5)


def test_a_domain_between_the_samples_of_a_gap_is_refused(path):
    esri(path, X, Y, np.where(X[:, None] > 12, np.nan, Z))
    assert_refused(path, "no data.*x 13.8 to 14.2", box=(13.8, 14.2, 21.8, 22.2))


@every_format
def test_a_file_that_misses_the_domain_gives_both_extents(write, path):
    assert_refused(write(path, X, Y, Z), "covers x 10.* spans x 9 to 15", box=(9, 15, 20, 24))
    assert_refused(path, "covers x 10.*-sw_lonlat", box=(1e5, 2e5, 0, 1e5))
    assert_refused(path, "covers x 10.*-sw_lonlat", box=(1e5, 2e5, 0, 1e5), zero_outside=True)
    bed = bed_over(path, (0, 99, 0, 99), zero_outside=True)
    assert bed(np.array([[9.9, 21], [12, 24.1], [12, 22]])).tolist() == [0, 0, plane(12, 22)]
    assert bed_over(path, (0, 1, 0, 1), zero_outside=True)(np.array([0.5, 0.5])) == 0


@pytest.mark.parametrize(
    ("write", "in_degrees"),
    [
        (lambda path: tiff(path, X, Y, Z, crs="EPSG:4326"), True),
        (lambda path: cf(path, X, Y, Z, names=("lon", "lat")), True),
        (lambda path: cf(path, X, Y, Z, units="degrees"), True),
        (lambda path: xyz(path, X, Y, Z, header="Longitude (deg),Latitude (deg),z"), True),
        (lambda path: table(path, Y, X[:, None], Z, header="lat,lon,elevation"), True),
        (lambda path: esri(path, X, Y, 1000 * Z), True),
        (lambda path: tiff(path, X, Y, 1000 * Z, crs=UTM), False),
        (lambda path: cf(path, X, Y, Z, units="m"), False),
        (lambda path: esri(path, X, Y + 4e6, Z), False),
    ],
)
def test_degrees_for_metres_and_the_reverse_name_their_cause(write, in_degrees, path):
    bed = as_field(write(path), "bed")
    assert bed.in_degrees == in_degrees
    cause = "in degrees" if in_degrees else "in metres"
    assert_refused(path, f"{cause}.*-sw_lonlat", lonlat=not in_degrees)
    assert bed_over(bed, bed.extent, lonlat=in_degrees).in_degrees == in_degrees


def test_longitudes_are_never_taken_for_something_else(path):
    assert_refused(xyz(path, X, Y, Z, header="lon (°W),lat,z"), "not in degrees east")
    assert_refused(table(path, X, X, header="lon,lat"), "2 column")


def test_an_esri_grid_takes_its_system_from_the_file_beside_it(path):
    wkt = rasterio.CRS.from_string(UTM).to_wkt(version="WKT1_ESRI")
    path.with_suffix(".prj").write_text(wkt)
    bed = as_field(esri(path, X, Y, 1000 * Z), "bed")
    assert (rasterio.CRS.from_user_input(bed.crs).to_string(), bed.in_degrees) == (UTM, False)


@pytest.mark.parametrize(
    ("z", "keywords"),
    [
        (Z, {"south_up": True}),
        (Z, {"tags": {"AREA_OR_POINT": "Point"}, "crs": UTM}),
        (Z, {"bigtiff": "yes", "endianness": "big", "tiled": True, "compress": "lzw"}),
        ((8 * Z - 80).astype("i2"), {"after": {"scales": [0.125], "offsets": [10]}}),
        (Z / 0.3048, {"after": {"units": ["ft"]}}),
        (Z * 3937 / 1200, {"crs": "EPSG:26918+6360"}),
    ],
)
def test_kinds_of_geotiff(z, keywords, path):
    assert bool(assert_is_the_plane(tiff(path, X, Y, z, **keywords)).crs) == ("crs" in keywords)


@pytest.mark.parametrize(
    ("z", "keywords", "cause"),
    [
        (np.where(Z.max() == Z, -9999, Z), {"nodata": -9999}, "1 point"),
        (np.where(Z.max() == Z, -3.4e38, Z).astype("f4"), {}, "1 point"),
        (Z, {"mask": Z.max() != Z}, "1 point.*x 14.5 to 14.5, y 20.5 to 20.5"),
        (Z, {"transform": rasterio.Affine(1, 0.1, 10, 0.1, -1, 24)}, "rotated"),
        (Z, {"transform": None}, "does not say where"),
        (Z, {"crs": "EPSG:2263"}, "US survey foot"),
        (np.ones((3, 5, 4), "u1"), {"photometric": "rgb"}, "picture"),
        (np.stack([Z, Z]), {}, "several bands.*1, 2"),
    ],
)
def test_faulty_geotiffs(z, keywords, cause, path):
    assert_refused(tiff(path, X, Y, z, **keywords), cause)


def test_a_band_is_chosen_by_number_or_description(path):
    tiff(path, X, Y, np.stack([0 * Z, Z]), after={"descriptions": ["Doubt", "Elevation"]})
    assert_is_the_plane(f"{path}:2")
    assert_is_the_plane(f"{path}:elevation")
    assert_refused(f"{path}:3", "no band '3'.*Doubt, Elevation")


def axis(name, knots, **attributes):
    return {name: ((name,), knots, attributes)}


XY = axis("x", X) | axis("y", Y)
PACKED = {"scale_factor": 0.125, "add_offset": 10.0, "valid_range": np.array([-99, 0], "i2")}
NETCDFS = {
    "x first": XY | {"b": (("x", "y"), Z, {})},
    "falling": axis("x", X[::-1]) | axis("y", Y[::-1]) | {"b": (("y", "x"), Z[::-1, ::-1].T, {})},
    "told by axis": axis("p", X, axis="X") | axis("q", Y) | {"b": (("p", "q"), Z, {})},
    "told by order": axis("p", X) | axis("q", Y) | {"b": (("q", "p"), Z.T, {})},
    "named apart": {"x": (("i",), X, {}), "y": (("j",), Y, {}), "b": (("i", "j"), Z, {})},
    "one time": XY | axis("time", np.ones(1)) | {"b": (("time", "y", "x"), Z.T[None], {})},
    "bounds": XY | {"x_bnds": (("x", "nv"), Z[:, :2], {}), "b": (("x", "y"), Z, {})},
    "packed": XY | {"b": (("x", "y"), (8 * Z - 80).astype("i2"), PACKED)},
    "unsigned": XY
    | {
        "b": (
            ("x", "y"),
            (8 * Z + 120).astype("u1").view("i1"),
            {"_Unsigned": "true", "scale_factor": 0.125, "add_offset": -15.0},
        )
    },
    "depth in feet": XY | {"b": (("x", "y"), -Z / 0.3048, {"positive": "down", "units": "feet"})},
    "km": axis("x", X / 1e3, units="km")
    | axis("y", Y / 1e3, units="km")
    | {"b": (("x", "y"), Z / 1e3, {"units": "km"})},
}


@both_versions
@pytest.mark.parametrize("name", NETCDFS)
def test_kinds_of_netcdf(name, version, path):
    bed = assert_is_the_plane(netcdf(path, version, NETCDFS[name]))
    assert bed.says_which_way_is_up == (name == "depth in feet")


@both_versions
def test_netcdf_with_nodes_a_system_and_uneven_axes(version, path):
    x, wkt = np.array([10, 10.1, 12, 15]), rasterio.CRS.from_string(UTM).to_wkt()
    variables = axis("x", x) | axis("y", Y) | {"crs": ((), np.array(0, "i4"), {"crs_wkt": wkt})}
    variables["b"] = ("x", "y"), sampled(plane, x, Y), {"grid_mapping": "crs"}
    netcdf(path, version, variables, node_offset=0)
    assert assert_is_the_plane(path, (10, 15, 20.5, 23.5)).crs == UTM


@both_versions
@pytest.mark.parametrize(
    ("marker", "kind", "attributes"),
    [
        (-999, "i2", {"_FillValue": np.int16(-999), "scale_factor": 0.5}),
        (-99.9, "f4", {"missing_value": np.float64(-99.9)}),
        (-32767, "i2", {}),
        (9.96921e36, "f4", {}),
        (77, "f8", {"valid_max": 50.0}),
    ],
)
def test_netcdf_gaps(marker, kind, attributes, version, path):
    cf(path, X, Y, np.where(Z.max() == Z, marker, Z).astype(kind), version, **attributes)
    assert_refused(path, "1 point.*x 14.5 to 14.5, y 20.5 to 20.5")


@both_versions
@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        (XY | {"a": (("x", "y"), Z, {}), "b": (("x", "y"), Z, {})}, "several variables.*dat:a"),
        (XY | {"b": (("time", "x", "y"), np.stack([Z, Z]), {})}, "2 levels along time"),
        ({name: (("i", "j"), Z, {}) for name in ("lon", "lat", "b")}, "curvilinear"),
        (XY | axis("x", X[[0, 2, 1, 3, 4]]) | {"b": (("x", "y"), Z, {})}, "neither rise nor"),
        (XY | axis("x", X, units="radians") | {"b": (("x", "y"), Z, {})}, "radians"),
    ],
)
def test_faulty_netcdf(variables, cause, version, path):
    assert_refused(netcdf(path, version, variables), cause)


@both_versions
def test_a_variable_is_chosen_by_name(version, path):
    netcdf(path, version, XY | {"a": (("x", "y"), 0 * Z, {}), "b": (("x", "y"), Z, {})})
    assert_is_the_plane(f"{path}:b")
    assert_refused(f"{path}:c", "no variable 'c'.*a, b")
    assert_refused(f"{esri(path, X, Y, Z)}:b", "leave out ':b'")


def by_the_netcdf_library(path, form="NETCDF4", group=None):
    """The plane, packed, at one unlimited time. Gives the open file."""
    file = netCDF4.Dataset(path, "w", format=form)
    for name, knots in (("time", [0]), ("y", Y), ("x", X)):
        file.createDimension(name, None if name == "time" else len(knots))
        file.createVariable(name, "f4", (name,))[:] = knots
    owner = file.createGroup(group) if group else file
    bed = owner.createVariable("b", "i2", ("time", "y", "x"), zlib=True, fill_value=-999)
    bed.scale_factor, bed.add_offset = np.float32(0.125), np.float32(10)
    bed[0] = Z.T
    return file


@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4_CLASSIC", "NETCDF4"]
)
def test_each_form_that_the_netcdf_library_writes(form, path):
    by_the_netcdf_library(path, form).close()
    assert_is_the_plane(path)
    path.write_bytes(path.read_bytes()[:-8])
    assert_refused(path, "damaged or cut short")


def test_the_cdf5_form_is_refused(path):
    by_the_netcdf_library(path, "NETCDF3_64BIT_DATA").close()
    assert_refused(path, "CDF-5.*nccopy")


def test_a_netcdf_variable_in_a_group_beside_strings(path):
    with by_the_netcdf_library(path, group="survey") as file:
        file.createVariable("remarks", str, ("y", "x"))
        file.createVariable("soundings", file.createVLType("f4", "ragged"), ("y", "x"))
    assert_is_the_plane(path)
    assert_is_the_plane(f"{path}:survey/b")


@both_versions
def test_netcdf_values_are_unpacked_in_double_precision(version, path):
    scale = np.float32(0.1)
    cf(path, X, Y, np.full(Z.shape, 12345, "i2"), version, scale_factor=scale)
    assert (bed_over(path, BOX)(POINTS) == 12345 * float(scale)).all()


@both_versions
@pytest.mark.parametrize("name", ["file:/bed.nc", "[log]bed.nc", "bed#mode=zarr", "a\\b.nc"])
def test_a_netcdf_path_is_never_taken_for_a_url(name, version, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(name).parent.mkdir(exist_ok=True)
    assert_is_the_plane(cf(tmp_path / "plain", X, Y, Z, version).rename(name))


def test_a_netcdf_file_that_cannot_be_locked_is_read(path):
    with cf(path, X, Y, Z, 4).open("rb") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        assert_is_the_plane(path)


def test_an_unknown_compression_is_not_called_damage(path):
    with h5py.File(netcdf(path, 4, XY), "a") as file:
        unused_filter = 511  # HDF5 keeps 256 to 511 for tests
        bed = file.create_dataset(
            "b", Z.shape, "f8", chunks=Z.shape, compression=unused_filter, allow_unknown_filter=True
        )
        bed.id.write_direct_chunk((0, 0), Z.tobytes())
        for dimension, name in zip(bed.dims, "xy", strict=True):
            dimension.attach_scale(file[name])
    assert_refused(path, "HDF5 filter that is not installed")


@pytest.mark.parametrize("name", ["GeoTIFF", "NetCDF 3", "NetCDF 4"])
@pytest.mark.parametrize("share", [0.001, 0.3, 0.99])
def test_a_binary_file_that_is_cut_short_says_so(name, share, path, rng):
    knots = np.arange(60.0)
    content = WRITERS[name](path, knots, knots, rng.random((60, 60))).read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    assert_refused(path, "damaged or cut short", box=(0, 59, 0, 59))


@pytest.mark.parametrize("name", ["GeoTIFF", "NetCDF 3", "NetCDF 4"])
def test_a_damaged_binary_file_never_crashes(name, path, rng):
    content = WRITERS[name](path, X, Y, Z).read_bytes()
    for place in rng.integers(4, min(len(content), 2000), 40):
        path.write_bytes(content[:place] + rng.bytes(2) + content[place + 2 :])
        try:
            assert np.isfinite(bed_over(path, BOX)(POINTS)).all()
        except InputError as error:
            assert path.name in str(error)


@pytest.mark.parametrize("separator", [" ", "\n"], ids=["topotype 3", "topotype 2"])
@pytest.mark.parametrize(
    ("header", "extent"),
    [
        ("5 mx|4 my|10. xllcorner|20. yllcorner|1. cellsize|9999. nodatavalue", BOX),
        ("5 ncols|4 nrows|10.5 xlower|20.5 ylower|1 1 cellsize|-9999 nodata_value", BOX),
        ("5 ncols|4 nrows|10.5 xll|20.5 yll|1 cellsize|999999 nodata_value", INNER),
        ("5|4|1.05D1|20.5|1|9999", INNER),
    ],
)
def test_geoclaw_headers(header, extent, separator, path):
    path.write_text(header.replace("|", "\n") + "\n" + rows_of(Z, separator))
    assert_is_the_plane(path, extent)


def test_a_lattice_with_rounded_coordinates_in_any_order(path, rng):
    x, y = np.meshgrid(np.arange(40) / 3, np.arange(30) / 7, indexing="ij")
    z, order = rng.random(x.shape), rng.permutation(x.size)
    for noise in (0, 1e-4):
        columns = x + rng.normal(0, noise, x.shape), y + rng.normal(0, noise, x.shape), z
        bed = as_field(table(path, *(c.ravel()[order] for c in columns), digits="%.4f"), "bed")
        centres = np.stack([x + 1 / 6, y + 1 / 14], axis=-1)[:-1, :-1]
        bilinear = (z[1:, 1:] + z[:-1, 1:] + z[1:, :-1] + z[:-1, :-1]) / 4
        assert bed(centres) == pytest.approx(bilinear, abs=2e-3)


def test_a_lattice_that_leaves_out_most_of_its_points_has_gaps(path):
    x, y = np.meshgrid(np.arange(30.0), np.arange(30.0))
    coast = (x < 3) | (y < 3)
    assert_refused(table(path, x[coast], y[coast], 1), "729 point", box=(0, 29, 0, 29))


@pytest.mark.parametrize("origin", [(0, 0), (5e5, 4e6)])
def test_scattered_points_are_linear_on_their_triangulation(origin, path, rng):
    points, z = rng.uniform(0, 100, (300, 2)), rng.random(300)
    table(path, *(points + origin).T, z)
    box = tuple(np.repeat(origin, 2) + [-0.0, 100, 0, 100])
    inner = tuple(np.add(box, [20, -20, 20, -20]))
    assert_refused(path, "beyond its scattered points.*-fill", box=box, fill_name="-fill")
    at, expected = points_in((0, 100, 0, 100), rng), LinearNDInterpolator(points, z, fill_value=7)
    assert bed_over(path, box, fill=7)(at + origin) == pytest.approx(expected(at), abs=1e-6)
    assert bed_over(path, inner)(points + origin) == pytest.approx(z, abs=1e-6)


def test_scattered_points_at_the_corners_cover_their_box(path, rng):
    x, y = np.array([[10, 15, 10, 15, 12], [20, 20, 24, 24, 22.0]])
    bed = assert_is_the_plane(table(path, x, y, plane(x, y)))
    edge = np.column_stack([rng.uniform(10, 15, 50), np.full(50, 24)])
    assert bed(edge) == pytest.approx(plane(*edge.T))


@pytest.mark.parametrize("write", [esri, xyz])
def test_a_long_text_is_read_in_bulk_and_its_errors_still_name_lines(write, path, rng, monkeypatch):
    knots, z = np.arange(130.0), rng.random((130, 130))
    write(path, knots, knots, z)
    with monkeypatch.context() as patch:
        patch.delattr(_text, "read_lines")
        assert (_data_files.read_data(path)[1][0].values == z).all()
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:-1], lines[-1] + "x"]))
    assert_refused(path, f"line {len(lines)}: .*not a number")


def dtopo(path, kind, levels, t0=2.0, dt=4.0):
    if kind == 1:
        times = t0 + dt * np.arange(len(levels))[:, None, None]
        return table(path, times, X, Y[::-1, None], np.swapaxes(levels, 1, 2)[:, ::-1])
    header = f"5 mx|4 my|{len(levels)} mt|10.5 xlower|20.5 ylower|{t0} t0|1 dx|1 dy|{dt} dt|"
    path.write_text(header.replace("|", "\n") + "".join(map(rows_of, levels)))
    return path


@pytest.mark.parametrize("kind", [1, 3])
def test_a_moving_floor_is_0_then_linear_in_time_then_held(kind, path):
    floor = bed_over(dtopo(path, kind, [Z, 3 * Z, 2 * Z]), (0, 30, 0, 30), zero_outside=True)
    assert (floor.varies_in_time, floor.span, floor.settles) == (True, (-math.inf, math.inf), 10)
    times, factors, shape = [0, 2, 3, 6, 8, 10, 99], [0, 1, 1.5, 3, 2.5, 2, 2], plane(*POINTS.T)
    assert floor(POINTS, np.c_[times]) == pytest.approx(np.outer(factors, shape))
    assert floor(np.array([10.4, 22]), 6) == 0
    assert floor.mean_over(POINTS[None], 3) == pytest.approx([1.5 * shape.mean()])
    assert np.ravel(floor.extremes(POINTS[:1], 0, 99)) == pytest.approx([0, 3 * shape[0]])
    assert_refused([path, esri(path.with_name("other"), X, Y, Z)], "cannot be nested")


@pytest.mark.parametrize("kind", [1, 3])
def test_a_floor_with_one_time_is_steady(kind, path):
    floor = assert_is_the_plane(dtopo(path, kind, [Z], dt=0), INNER)
    assert (floor.varies_in_time, floor.settles) == (False, -math.inf)


def test_faulty_moving_floors(path):
    assert_refused(dtopo(path, 3, [Z, Z], dt=0), "dt positive")
    for kind, cause in ((3, "35 values.*5 by 4 at 2 times"), (1, "one whole lattice")):
        path.write_text(dtopo(path, kind, [Z, Z]).read_text().rsplit("\n", 2)[0])
        assert_refused(path, cause)


def test_when_other_fields_settle(path):
    path.write_text("0 1\n5 2\n")
    fields = [as_field(source, "f") for source in (1, "x", "x * t", path)]
    assert [each.settles for each in fields] == [-math.inf, -math.inf, math.inf, 5]
    assert all(each.mean_over(POINTS[None]) is None and not each.in_degrees for each in fields)


@with_files
@given(
    name=st.sampled_from(list(WRITERS)),
    shape=st.tuples(st.integers(2, 6), st.integers(2, 6)),
    origin=st.tuples(st.integers(-(10**6), 10**6), st.integers(100, 10**7)),
    step=st.sampled_from([0.125, 1.0, 30.0]),
    seed=st.integers(0, 99),
)
def test_random_grids_are_read_back_exactly(path, name, shape, origin, step, seed):
    x, y = (start + step * np.arange(count) for start, count in zip(origin, shape, strict=True))
    z = np.random.default_rng(seed).normal(0, 1e3, shape)
    bed = as_field(WRITERS[name](path, x, y, z), "bed")
    assert (bed(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)) == z).all()


@settings(with_files, max_examples=150)
@given(
    kind=st.sampled_from([1, 3, "scattered"]),
    place=st.integers(0, 200),
    damage=st.text('0123456789 \n,;."-e#\t', max_size=6),
)
def test_damaged_floors_and_soundings_never_crash(path, kind, place, damage):
    if kind == "scattered":
        table(path, *np.random.default_rng(1).uniform(0, 40, (3, 20)), digits="%.1f")
    else:
        dtopo(path, kind, [Z, Z])
    text = path.read_text()
    path.write_text(text[:place] + damage + text[place + 3 :])
    try:
        assert np.isfinite(bed_over(path, BOX, zero_outside=True)(POINTS, 3)).all()
    except InputError as error:
        assert path.name in str(error)


@pytest.mark.parametrize("crs", [UTM, None])
def test_a_written_geotiff_lies_where_a_gis_looks_for_it(crs, path):
    values = np.where(Z.min() == Z, np.nan, Z)
    write_geotiff(path, values, BOX, crs, "Greatest depth", "m")
    with rasterio.open(path) as file:
        assert (tuple(file.bounds), file.crs and file.crs.to_string()) == ((10, 20, 15, 24), crs)
        assert (file.descriptions, file.units) == (("Greatest depth",), ("m",))
        assert file.dtypes == ("float32",) and file.compression and math.isnan(file.nodata)
        found = np.ravel(list(file.sample([(11.5, 20.5), (14.9, 23.9), (10.5, 23.5)])))
    assert found == pytest.approx([Z[1, 0], Z[-1, -1], np.nan], nan_ok=True)
    assert list(path.parent.iterdir()) == [path]
    assert assert_is_the_plane(path, fill=Z.min()).crs == crs
    with pytest.raises(OSError, match="nowhere"):
        write_geotiff(path.parent / "nowhere" / "a.tif", values, BOX, crs, "", "")


def test_coordinate_systems_are_checked(capfd):
    wkt = rasterio.CRS.from_string(UTM).to_wkt()
    assert {check_crs(text) for text in (UTM, " epsg:32618", "32618", wkt)} == {UTM}
    assert "Mercator" in check_crs("+proj=merc +lon_0=7.5")
    for text in ("EPSG:1", "", "utm", "+proj=nothing", "PROJCS[", "NOBODY:4326", __file__):
        with pytest.raises(InputError, match="no known coordinate system"):
            check_crs(text)
    assert not capfd.readouterr().err
