"""Okada's displacement, the field that tabulates it, and tables of subfaults."""

import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from samoa_fd import InputError
from samoa_fd.geoscience._faults import EARTH_RADIUS, Subfault, _Patch, fault_field, read_subfaults
from samoa_fd.geoscience._frames import Frame
from samoa_fd.geoscience._okada import uplift

THRUST = Subfault(
    x=142, y=38, depth=12e3, strike=200, dip=15, rake=80, length=300e3, width=120e3, slip=10
)
HEADER = "lon,lat,depth_km,strike,dip,rake,length_km,width_km,slip,reference"
TABLE = f"{HEADER}\n142,38,12,200,15,80,300,120,10,top center\n"


def lattice(x0, x1, y0, y1, count):
    return np.stack(np.meshgrid(np.linspace(x0, x1, count), np.linspace(y0, y1, count)), axis=-1)


def exact(subfaults, points, radius=None):
    return sum(_Patch(each, radius).uplift(points[..., 0], points[..., 1]) for each in subfaults)


def cut(whole, along, down, radius=None, reference="top center"):
    """Of a fault that is given by its top centre. On a sphere, each piece has its own north."""
    frame, dip = Frame(whole.x, whole.y, whole.strike, radius), np.radians(whole.dip)
    length, width = whole.length / along, whole.width / down
    place, depth = {"top center": (0, 0), "centroid": (0.5, 0.5), "bottom center": (1, 1)}.get(
        reference, (1, 0)
    )
    pieces = []
    for i, j in np.ndindex(along, down):
        ahead = (i + 0.5) * length - whole.length / 2 + np.array([0, 1])
        x, y = frame.position(ahead, np.full(2, -(j + place) * width * np.cos(dip)))
        north, west = Frame(x[0], y[0], 0, radius).local(x[1], y[1])
        own = {"depth": whole.depth + (j + depth) * width * np.sin(dip), "reference": reference}
        own |= {"strike": np.degrees(np.arctan2(-west, north)), "length": length, "width": width}
        pieces.append(replace(whole, x=x[0], y=y[0], **own))
    return pieces


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "fault.csv").write_text(text)
        return tmp_path / "fault.csv"

    return write


@pytest.mark.parametrize(
    ("x", "y", "dip", "rake", "expected"),
    [(2, 3, 70, 0, -2.747e-3), (2, 3, 70, 90, -3.564e-2), (0, 0, 90, 0, 0), (0, 0, 90, 90, 0)],
)
def test_the_check_values_of_okadas_table_2(x, y, dip, rake, expected):
    own = {"strike": 90, "dip": dip, "rake": rake, "length": 3, "width": 2, "slip": 1}
    subfault = Subfault(x=1.5, y=0, depth=4, reference="bottom center", **own)
    point = np.array([[x, y]], float)
    assert exact([subfault], point) == pytest.approx(expected, rel=2e-4, abs=1e-12)
    assert fault_field([subfault], "f", False)(point) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("dip", [0, 1e-3, 30, 89.9999999, 90])
@pytest.mark.parametrize("rake", [0, 90])
def test_the_singular_lines_of_the_formulas_leave_no_trace(dip, rake):
    """They lie above the ends, and where the fault's plane meets the surface."""
    shape = {"top": 1, "length": 4, "width": 2, "dip": dip, "rake": rake}
    outcrop = 1 / np.tan(np.radians(dip)) if dip else 0
    along, across = np.meshgrid([-5.0, -2, 0, 2, 5], [outcrop, 0, -1, -2, -7, 3])
    values = uplift(along, across, **shape)
    assert values == pytest.approx(uplift(along + 1e-7, across - 1e-7, **shape), abs=1e-6)
    tilted = shape | {"dip": abs(dip - 1e-5)}
    assert values == pytest.approx(uplift(along, across, **tilted), abs=1e-6)


@pytest.mark.parametrize("dip", [10, 60, 90])
def test_a_fault_that_reaches_the_surface_leaves_its_scarp(dip):
    fault = replace(THRUST, x=0, y=0, depth=0, strike=90, dip=dip, rake=60)
    foot, hanging = exact([fault], np.array([[1e4, 1], [1e4, -1]]))
    scarp = 10 * np.sin(np.radians(60)) * np.sin(np.radians(dip))
    assert hanging - foot == pytest.approx(scarp, rel=1e-3)
    assert np.isfinite(exact([fault], lattice(-3e5, 3e5, -1e5, 1e5, 5))).all()
    section = np.column_stack([np.full(4001, 1e4), np.linspace(-2e4, 2e4, 4001)])
    values, true = fault_field([fault], "f", False)(section), exact([fault], section + 0.5)
    assert true.min() - 0.01 < values.min() and values.max() < true.max() + 0.01
    assert np.abs(values - true)[abs(section[:, 1]) > 500].max() < 0.01


def test_chile_2010_matches_geoclaws_displacement(data, figure):
    folder = data / "chile_2010"
    theirs = np.loadtxt(folder / "dtopo_usgs100227.tt3", skiprows=9)[::-1]
    ours = fault_field(folder / "fault_usgs.csv", "f", True)(lattice(-77, -67, -40, -30, 100))
    misfit = np.abs(ours - theirs).max() / theirs.max()
    figure(peak=ours.max(), trough=ours.min(), misfit=misfit)
    assert (ours.max(), ours.min()) == pytest.approx((theirs.max(), theirs.min()), rel=0.01)
    assert misfit < 0.1


@pytest.mark.parametrize("reference", ["top center", "centroid", "bottom center", "NOAA SIFT"])
@pytest.mark.parametrize("radius", [None, EARTH_RADIUS])
def test_a_fault_cut_into_subfaults_gives_the_whole_faults_result(reference, radius, figure):
    points = lattice(138, 146, 34, 42, 150) if radius else lattice(-4e5, 4e5, -4e5, 4e5, 150)
    pieces, whole = cut(THRUST, 4, 3, radius, reference), exact([THRUST], points, radius)
    summed = np.abs(exact(pieces, points, radius) - whole).max() / whole.max()
    field = np.abs(fault_field(pieces, "f", bool(radius))(points) - whole).max() / whole.max()
    figure(summed=summed, field=field)
    assert summed < (1e-3 if radius else 1e-9) and field < 2e-3


def test_hundreds_of_subfaults_at_millions_of_points(rng, figure, request):
    pieces = cut(replace(THRUST, depth=3e3, length=600e3, width=200e3), 30, 10, EARTH_RADIUS)
    pieces = [replace(each, slip=rng.uniform(0, 20), rake=rng.uniform(60, 120)) for each in pieces]
    count = 10**7 if request.config.getoption("--long") else 10**5
    points = rng.uniform([120, -60], [290, 60], (count, 2))
    points[:1500] = rng.uniform([138, 34], [145, 42], (1500, 2))
    start = time.process_time()
    field = fault_field(pieces, "f", True)
    built, values = time.process_time(), field(points)
    end, true = time.process_time(), exact(pieces, points[:2000], EARTH_RADIUS)
    misfit = np.abs(values[:2000] - true).max() / true.max()
    figure(points=count, build=built - start, evaluate=end - built, misfit=misfit)
    # The misfit is 6.5e-3 (6.2e-3 with --long), from the smoothing by the field's unfiltered spline
    # within 2 km of the upper edge, where the slip jumps between subfaults. It is of second order:
    # half the table's step, at four times its size, gives 1.7e-3. Beyond 10 km it is below 1.2e-3.
    assert misfit < 7e-3
    for batch in (slice(7, 8), slice(1, 20_000, 3), slice(1499, None, -1)):
        assert (field(points[batch]) == values[batch]).all()
    assert field(points[5]) == values[5] and field(points[:0]).shape == (0,)


def test_longitudes_count_either_way_and_across_the_date_line():
    points = lattice(-4, 4, 34, 42, 30)
    expected = fault_field([replace(THRUST, x=0)], "f", True)(points)
    for own, domain in ((180, 180), (-180, 180), (179.5, -180.5), (-72, 288), (288, -72)):
        field = fault_field([replace(THRUST, x=own)], "f", True)
        assert field(points + [domain, 0]) == pytest.approx(expected, abs=1e-9)
        assert field.over(SimpleNamespace(box=(domain - 1, domain + 1, 30, 40)), fill=0) is field
    pieces = cut(replace(THRUST, x=180.2), 3, 2, EARTH_RADIUS)
    pieces = [replace(each, x=(each.x + 180) % 360 - 180) for each in pieces]
    assert fault_field(pieces, "f", True)(points + [180.2, 0]) == pytest.approx(expected, abs=0.01)
    far = np.array([[0.2, -38], [0, 90], [0, -90]])
    assert np.abs(fault_field([replace(THRUST, x=180.2)], "f", True)(far)).max() < 1e-3


def test_a_fault_far_from_the_domain_is_refused():
    with pytest.raises(InputError, match=r"f: the fault, near .* km from the domain"):
        fault_field([THRUST], "f", True).over(SimpleNamespace(box=(130, 150, -45, -30)))
    with pytest.raises(InputError, match="more than a quarter of the globe"):
        fault_field([THRUST, replace(THRUST, x=-100, y=-38)], "f", True)
    with pytest.raises(InputError, match="km from the domain"):
        fault_field([THRUST], "f", False).over(SimpleNamespace(box=(4e5, 6e5, 4e6, 5e6)))


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "Model 3 of 2011\nRef;Slip_cm;Width (km);Length [km];Rake;Dip;Strike (°);Depth in km;Lat;"
        "Long;mu\nTop-Centre;1000,0;120;300;80;15;200;12;38;142;4D10\n",
        "x y depth strike dip rake length width slip reference_point\n"
        "142 38 12000 200 15 80 300000 120000 10 top center\n",
        "lon,lat,depth,strike,dip,rake,length,width,slip,reference\n"
        "deg,deg,km,deg,deg,deg,km,km,m,\n142,38,12,200,15,80,300,120,10,top_center\n",
        TABLE.replace("80,", "80,\n"),
    ],
)
def test_every_spelling_of_a_table(text, table):
    assert read_subfaults(table(text)) == [THRUST]


@pytest.mark.parametrize(
    ("old", "new", "lonlat", "cause"),
    [
        (",reference", ",note", True, "add a column reference_point"),
        ("top center", "corner", True, "line 2: the reference point 'corner' is unknown"),
        ("top center", "centroid", True, "line 2: the subfault sticks 3529.* m out"),
        ("rake", "angle", True, "no column rake"),
        (HEADER, "", True, "name each column"),
        ("", "", False, "the domain is in metres"),
        ("lon,lat", "x_m,y_m", True, "x and y in m, but"),
        (f"{HEADER}\n142", f"x,y{HEADER[7:]}\n500000", True, "if they are metres"),
        ("lon,lat", "lat,lon", True, "swapped"),
        ("lon,", "lon (°W),", True, "degrees west"),
        ("depth_km", "depth", True, "call it depth_km or depth_m"),
        ("depth_km", "depth_m", True, "km taken for metres"),
        ("length_km", "length_m", True, "km taken for metres"),
        ("_km", "_m", True, "km taken for metres"),
        (",300,", ",300000,", True, "metres taken for km"),
        (",10,", ",1000,", True, "cm taken for metres"),
        (",12,", ",-12,", True, "positive downwards"),
        (",15,", ",105,", True, "0 to 90"),
        ("slip", "slip (s)", True, "is in s"),
    ],
)
def test_faulty_tables_name_their_cause(old, new, lonlat, cause, table):
    with pytest.raises(InputError, match=f"-fault: .*fault.csv.*{cause}"):
        fault_field(table(TABLE.replace(old, new)), "-fault", lonlat)
