"""Tables as people save them: each gives the clean file's result, or names its cause."""

import contextlib
import gzip
import time

import pytest

from samoa_fd import InputError
from samoa_fd.geoscience._regions import Region, read_regions
from samoa_fd.output._probes import read_probes
from samoa_fd.tables import _text
from samoa_fd.tables._tables import parse_table


@pytest.fixture
def saved(tmp_path):
    def write(content):
        path = tmp_path / "my täble.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def series(path):
    table = parse_table(_text.read_lines(path), path)
    return table.numbers(table.columns({"time": ("t",), "value": ("eta",)}), 2).tolist()


ROWS = "Baía sul,-86.5,18\nB,3,4\n"
SWAPPED = "18,-86.5,Baía sul\n4,3,B\n"


@pytest.mark.parametrize(
    "content",
    [
        "lat,lon,name\n" + SWAPPED,
        "Latitude (°N),Longitude (°E),Station\n" + SWAPPED,
        ("latitude_deg,LONG [°],Site\n" + SWAPPED).encode("cp1252"),
        "gauge_lat,gauge_lon,gauge_name\n" + SWAPPED,
        "lat,lon,name\ndegrees_north,degrees_east,\n" + SWAPPED,
        "lat,lon,name\n# from the survey, in May, by boat\n" + SWAPPED,
        "# lat lon name\n" + SWAPPED,
        "lat,lon,name,remark\n" + SWAPPED,
        "position,position,\ny,x,name\n" + SWAPPED,
        "Cruise,12,2010\nlegs,3,of,4\n\ny,x,name\n" + SWAPPED.replace("B\n", "B\n,,\n"),
        "name,x,y,lon,lat\nBaía sul,-86.5,18,0,0\nB,3,4,0,0\n",
        "name,x (deg),y (deg)\n" + ROWS,
        "x,y\n" + ROWS,
        "sep=;\nname;x;y\nBaía sul;-86,5;18;\nB;3;4\n",
        "lat lon name\n18 -86.5 Baía sul\n4 3 B\n",
        "Baía sul -86.5 18\nB 3 4\n",
        "Station name  Lat (deg N)  Lon (deg E)\n-----  ---  ---\nBaía sul  18  -86.5\nB  4  3",
        "y\tnote\tx\tname\n18\t\t-86.5\tBaía sul\n4\tdeep\t3\tB\n",
        "| name | x | y |\n|---|--:|--:|\n| Baía sul | -86.5 | 18 |\n| B | 3 | 4 |\n",
        "```\nBai\u0301a\xa0sul,\u201386.5,\u202f18\u200b\nB,3,.4D+01\n```\n",
        "name,x,y\nBaía sul,-86.5,\n18\nB,3,\n4\n",
        b"\xef\xbb\xbf" + ROWS.encode("cp1252"),
        ("Измерения уровня моря на побережье\n" + ROWS).encode("utf-16-le"),
    ],
)
def test_every_spelling_of_probes(content, saved):
    probes = read_probes(saved(content))
    assert (probes.names, probes.points.tolist()) == (["Baía sul", "B"], [[-86.5, 18], [3, 4]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name,x,y\nA,1\n" + ROWS, "line 3 has 3 value.*line 2 has 2"),
        ("name,x,y\nA,,\n" + ROWS, "line 2: a value is missing"),
        ("name,x,y\nA,n/a,n/a\n" + ROWS, "line 2: 'n/a' is not a number"),
        ("name,x,y,z\nA,,1,2\nB,,3,4\n", "column x is empty"),
        ("name,x,y\nA,1,5,2,5\n", "header has 3 names, and the rows have 5"),
        ("name,x,y\n" + ROWS + "Total,-83.5,22\n", "line 4 .* totals"),
        ("name,x km,y km\n" + ROWS, "is in km"),
        ("name,x (in miles),y\n" + ROWS, "is in miles"),
        ("name x y\n(km) (km)\nA 1 2\n", "line 2: it is unclear which column is in km"),
        ("name,lon (W),lat\n" + ROWS, "degrees west"),
        ("name\tx\ty\nA\t1\xa0250,5\t2\n", "thousands separators"),
        (b"PK\x03\x04[Content_Types].xml", "xlsx"),
        (gzip.compress(ROWS.encode(), mtime=0), "gzip archive.*unpack"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
    ],
)
def test_faulty_probes_name_their_cause(content, cause, saved):
    with pytest.raises(InputError, match=f"täble.csv.*{cause}"):
        read_probes(saved(content))


@pytest.mark.parametrize(
    "header",
    [
        "Time (min) Water level (m)",
        "Time series\nZeit(min) Pegel",
        "# time (hours since the quake), eta",
        "time eta\n(h) (m)",
        "time eta\nh m",
        "time of day (h) and the level above the datum",
    ],
)
def test_a_unit_that_is_not_si_is_never_ignored(header, saved):
    with pytest.raises(InputError, match=r"is in (min|h);"):
        series(saved(f"{header}\n0 1\n2 3\n"))


@pytest.mark.parametrize(
    "header",
    [
        "Time series\nt h",
        "Level against time",
        "time level_in_m",
        "Surface elevation\nRun 7 of May",
    ],
)
def test_titles_and_symbols_are_no_units(header, saved):
    assert series(saved(f"{header}\n0 1\n2 3\n")) == [[0, 2], [1, 3]]


@pytest.mark.parametrize(
    "line",
    ["1" * 10**6 + "x 1", "a " * 10**5, "(" * 10**6, "-" * 10**6 + "x", "x," * 10**5],
    ids=len,
)
def test_huge_lines_take_little_time(line, saved):
    start = time.process_time()
    with contextlib.suppress(InputError):
        read_probes(saved(f"{line}\n{line} 1 2\n"))
    assert time.process_time() - start < 5


def test_a_comma_in_a_longitude_is_a_decimal_mark(saved):
    probes = read_probes(saved("name;lon;lat\nbuoy;-86,392;-17,975"))
    assert probes.points.tolist() == [[-86.392, -17.975]]
    with pytest.raises(InputError, match="thousands"):
        read_probes(saved("name;x;y\nbuoy;-86,392;-17,975"))


def test_a_list_past_its_size_limit_is_refused_unread(saved):
    with (path := saved("")).open("wb") as file:
        file.truncate(_text.MAX_LIST_BYTES + 1)
    with pytest.raises(InputError, match="limit of 16 MiB"):
        read_probes(path)


HARBOUR = Region((-75.5, -70, -38, -33), 3, 8, 0, 3600)


@pytest.mark.parametrize(
    "text",
    [
        "3 8 0 3600 -75.5 -70 -38 -33",
        "# regions.data\n1   =: num_regions\n3 8 0.0D+00 3.6e3 -75.5 -70 -38 -33\n",
        "port,3,8,0,3600,-75.5,-70,-38,-33",
        "minlevel maxlevel t1 t2 x1 x2 y1 y2\n3 8 0 3600 -75.5 -70 -38 -33",
        "x1,x0,y1,y0,t1,t0,max_level,min_level\n-70,-75.5,-33,-38,3600,0,8,3",
        "Name;North;South;East;West;End (s);Start (s);Max. level;Min. level\n"
        "7;-33;-38;-70;-75,5;3600;0;8;3",
        "lon_min,lon_max,lat_min,lat_max,level_min,level_max,t_min,t_max\n"
        "-75.5,-70,-38,-33,3,8,0,3600",
    ],
)
def test_every_spelling_of_a_region(text, saved):
    assert read_regions(saved(text)) == [HARBOUR]


def test_a_regions_levels_and_times_are_optional(saved):
    text = "x0,x1,y0,y1,max_level,start,end\n0,1,2,3,,5,\n0,1,2,3,4,,\n"
    box = (0, 1, 2, 3)
    assert read_regions(saved(text)) == [Region(box, start=5), Region(box, max_level=4)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1 2 3", "4 column.*needs min_level"),
        ("x0,x1,y0\n0,1,2", "no column y1"),
        ("x0,x1,y0,y1,level\n0,1,2,3,4", "'level' is unknown"),
        ("x0,x1,y0,y1,end (h)\n0,1,2,3,4", "is in h"),
        ("x0,x1,y0,y1,start_min\n0,1,2,3,4", "is in min"),
        ("5 4 0 1 0 1 0 1", "line 1: .* above its max_level"),
        ("1.5 4 0 1 0 1 0 1", "whole number"),
        ("1 4 2 1 0 1 0 1", "start and end"),
        ("1 4 nan 1 0 1 0 1", "start and end"),
        ("1 4 0 1 170 -170 0 1", "date line"),
    ],
)
def test_faulty_regions_name_their_cause(text, cause, saved):
    with pytest.raises(InputError, match=f"täble.csv.*{cause}"):
        read_regions(saved(text))


def test_a_region_checks_itself():
    for wrong in ({"box": (0, 1)}, {"box": None}, {"min_level": -1}, {"max_level": "3"}):
        with pytest.raises(InputError, match="a region's"):
            Region(**{"box": (0, 1, 0, 1)} | wrong)
