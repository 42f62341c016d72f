import numpy as np
import pytest
from helpers import mesh_from
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.output._probes import read_probes
from samoa_fd.tables import _text
from samoa_fd.toolkit import as_field, forest_of

X, Y = np.arange(10.5, 15), np.arange(20.5, 24)  # the centres of 5 by 4 pixels
POINTS = np.array([[11.2, 21.1], [14.4, 23.3], [12.5, 20.5]])


def plane(x, y):
    return 0.5 * x - 0.25 * y


def rows(ys=Y[::-1]):
    return "\n".join(" ".join(str(plane(x, y)) for x in X) for y in ys)


def xyz(template="{x} {y} {z}", order=slice(None)):
    return "\n".join([template.format(x=x, y=y, z=plane(x, y)) for x in X for y in Y][order])


ESRI = f"ncols 5\nnrows 4\nxllcorner 10\nyllcorner 20\ncellsize 1\nNODATA_value -9999\n{rows()}"
RASTERS = {
    "corner": ESRI,
    "centre": ESRI.replace("llcorner 10", "llcenter 10.5").replace("llcorner 20", "llcenter 20.5"),
    "capitals": ESRI.upper(),
    "value first": f"5 ncols\n4 nrows\n10.5 xlower\n20.5 ylower\n1 cellsize\n{rows()}",
    "no NODATA, a title": "Survey of 2011\n" + ESRI.replace("NODATA_value -9999\n", ""),
    "south first": f"ncols 5\nnrows 4\nxllcorner 10\nyllcorner 20\ndx 1\ndy -1\n{rows(Y)}",
    "wrapped": ESRI.replace(rows(), rows().replace(" ", "\n")),
    "decimal commas": ESRI.replace(".", ","),
    "table": xyz(),
    "table reversed": xyz(order=slice(None, None, -1)),
    "table, other columns": "Z,Northing,Easting\n" + xyz("{z},{y},{x}"),
    "table, Fortran": "x(m) y(m) z(m)\n" + xyz("{x}D+00 {y}d0 {z}"),
}


@pytest.fixture
def field(tmp_path):
    def read(content, box=None, **fill):
        path = tmp_path / "my fïle.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        found = as_field(path, "bed")
        if box is None:
            return found
        x0, x1, y0, y1 = box
        grid = SierpinskiGrid.rectangle(1, 1, x1 - x0, y1 - y0, origin=(x0, y0))
        return found.over(forest_of(grid).roots, **fill)

    return read


@pytest.mark.parametrize("name", RASTERS)
def test_every_spelling_of_a_plane_gives_the_same_bed(name, field):
    assert field(RASTERS[name], (10, 15, 20, 24))(POINTS) == pytest.approx(plane(*POINTS.T))


@pytest.mark.parametrize("gap", ["-9999", "nan", "NaN"])
@pytest.mark.parametrize("name", ["corner", "table"])
def test_gaps_are_counted_and_located_unless_filled_or_outside(name, gap, field):
    text = RASTERS[name].replace(str(plane(14.5, 20.5)), gap)
    with pytest.raises(InputError, match=r"1 point.*x 14.5 to 14.5, y 20.5 to 20.5.*-fill"):
        field(text, (10, 15, 20, 24), fill_name="-fill")
    assert field(text, (10, 15, 20, 24), fill=7)(np.array([[14.5, 20.5]])) == [7]
    assert np.isfinite(field(text, (10, 14, 20, 24))(np.array([[14, 20.5]]))).all()
    triangle = SierpinskiGrid(mesh_from([(10, 20), (15, 24), (10, 24)], [(0, 1, 2)]))
    assert field(text).over(forest_of(triangle).roots)(POINTS[:1]) == pytest.approx(
        plane(*POINTS[0])
    )


def test_a_raster_may_miss_half_a_pixel_of_the_domain_and_no_more(field):
    assert field(ESRI, (9.5, 15.5, 20, 24)).extent == (10, 15, 20, 24)
    with pytest.raises(InputError, match=r"x 10 to 15, y 20 to 24.*x 9\.4 to 15, y 20 to 24"):
        field(ESRI, (9.4, 15, 20, 24))


def test_a_raster_in_degrees_is_told_by_its_extent(data):
    (path,) = (data / "bathymetry_formats").glob("gebco_2022*.asc")
    with pytest.raises(InputError, match="degrees"):
        as_field(path, "bed").over(forest_of(SierpinskiGrid.rectangle(1, 1, 1e4, 1e4)).roots)


def test_a_high_cliff_in_a_small_basin_is_not_taken_for_degrees(field):
    assert field("0 0 -1\n0 2 -1\n2 0 200\n2 2 200\n", (0, 2, 0, 2)).extent == (0, 2, 0, 2)


def test_the_two_monai_beds_are_one(data, rng):
    table, grid = (
        as_field(data / f"monai_valley/Benchmark_2_Bathymetry.{end}", "bed")
        for end in ("txt", "asc")
    )
    points = rng.uniform(0, [5.488, 3.402], (1000, 2))
    assert table.extent == (0, 5.488, 0, 3.402)
    # The grid's header calls its first sample a corner, which shifts it by half a pixel.
    assert grid(points + 0.007) == pytest.approx(-table(points), abs=1e-9)


SERIES = "0,0.5\n1.5,-0.25\n2,1250\n"
SAME_SERIES = [
    "time,eta\n" + SERIES,
    "Gauge 7 of run 12\n\ntime (s),eta (m)\n" + SERIES + ",\n\n",
    "Tide, 2011\nt;h\n0;0,5\n1,5;-0,25\n2;1250\n",
    "0\t0,5\n1,5\t-0,25\n2\t1250\n",
    "# t eta\n0 0.5\n% pause\n  1.5   -0.25\n2 1.25D+03\n",
    "level,time\n0.5,0\n-0.25,1.5\n1250,2\n",
    '"time","eta"\n"0","0.5"\n"1.5","-0.25"\n"2","1250"\n',
    "2,1250\n1.5,-0.25\n0,0.5\n",
    "0,0.5\n1.5,-0.25\n1.5,-0.25\n2,1250",
    "0, 0.5,\n1.5, \u22120.25,\n2, 1250,\n",
    SERIES.replace("\n", "\r\n").encode("utf-8-sig"),
    SERIES.replace("\n", "\r"),
    SERIES.encode("utf-16"),
    SERIES.encode("utf-16-be"),
    ("durée,hauteur\n" + SERIES).encode("cp1252"),
]


@pytest.mark.parametrize("content", SAME_SERIES)
def test_every_spelling_of_a_series_gives_the_same_series(content, field):
    series = field(content)
    assert series.span == (0, 2)
    assert [series(POINTS[:1], time)[0] for time in (0, 0.75, 2)] == [0.5, 0.125, 1250]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0 1\n1 2\n1 3\n", "line 3: time 1 comes again"),
        ("0 1\n2 2\n1 3\n3 0\n", "line 3: time 1 is out of order"),
        ("0 1\n1 x\n2 3\n", "line 2: 'x' is not a number"),
        ("0 oops\n1 2\n2 3\n", "line 1: 'oops' is not a number"),
        ("0,1\n1,\n2,3\n", "line 2: a value is missing"),
        ("t,h\n#N/A,1\n1,2\n2,3\n", "line 2: '#N/A' is not a number"),
        ("0 1\n1 nan\n", "line 2: a value is NaN"),
        ("0 1\n1 2 3\n2 3\n", "line 2 has 3 value"),
        ("0 1\n1_0 2\n", "'1_0' is not a number"),
        ("0;1,250\n1;2,500\n", "thousands"),
        ("0.5;1,5\n1;2\n", "thousands"),
        ("time (min),eta\n0,1\n1,2\n", "'time \\(min\\)' is in min"),
        ("time,eta\ns,cm\n0,1\n1,2\n", "is in cm"),
        ("time a b c\n0 1 2 3\n1 2 3 4\n", "4 column"),
        ("0 1\n", "two or more"),
        ("", "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 9, "not a text file"),
        (ESRI[:-6], "19 values.*5 by 4"),
        (ESRI.replace("cellsize 1\n", ""), "no dx or cellsize"),
        (ESRI.replace("ncols 5", "ncols 999999999999"), "promises"),
        (xyz() + "\n10.5 20.5 9", "line 1.*comes again"),
        ("0 0 1\n1 1 1\n2 2 1\n5 5 2\n", "one line"),
    ],
)
def test_faulty_files_name_their_cause(content, cause, field):
    with pytest.raises(InputError, match=f"bed: .*my fïle.dat.*{cause}"):
        field(content)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(_text.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit"):
        as_field(tmp_path / "huge.txt", "bed")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    values=st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=2, max_size=6),
    delimiter=st.sampled_from([",", ", ", ";", "\t", "   "]),
    header=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_random_series_are_read_back_exactly(field, values, delimiter, header, newline, encoding):
    lines = [("time", "eta")] * header + list(enumerate(values))
    series = field(newline.join(f"{a}{delimiter}{b}" for a, b in lines).encode(encoding))
    assert [series(POINTS[:1], time)[0] for time in range(len(values))] == values


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, len(ESRI)), st.text('0123456789 \n,;."-e#\t', max_size=6), st.booleans())
def test_damaged_files_never_crash(field, place, damage, is_table):
    text = xyz() if is_table else ESRI
    try:
        assert np.isfinite(
            field(text[:place] + damage + text[place + 3 :], (11, 14, 21, 23))(POINTS)
        ).all()
    except InputError as error:
        assert "my fïle.dat" in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y\nnorth pier,1.5,2\n7,3,4\n",
        "north pier,1.5,2\n7,3,4\n",
        "Y;Note;Name;X\n2;deep;north pier;1,5\n4;;7;3\n",
        "name\tx\ty\nnorth pier\t1.5\t2\n7\t3\t4\n",
        'Gauges\nname x y\n"north pier" 1.5 2\n7 3 4\n',
    ],
)
def test_every_spelling_of_a_probe_table(text, tmp_path):
    (tmp_path / "probes.csv").write_text(text)
    probes = read_probes(tmp_path / "probes.csv")
    assert (probes.names, probes.points.tolist()) == (["north pier", "7"], [[1.5, 2], [3, 4]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [("Бухта,1,2\n".encode("cp1251"), "UTF-8"), (b'"two\nlines",1,2\n', "quotation mark")],
)
def test_probe_names_are_never_garbled(content, cause, tmp_path):
    (tmp_path / "probes.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_probes(tmp_path / "probes.csv")
    (tmp_path / "probes.csv").write_bytes("#1,1,2\nBaía,3,4\n".encode("cp1252"))
    assert read_probes(tmp_path / "probes.csv").names == ["#1", "Baía"]
