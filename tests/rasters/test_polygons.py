"""Polygons as fields and as regions, from files as a GIS writes them."""

import numpy as np
import pytest
import rasterio.warp
import shapely
from raster_files import esri, points_in, roots_of
from shapely import box
from vector_files import geojson, layer

from samoa_fd import InputError
from samoa_fd.rasters import _vector_files
from samoa_fd.toolkit import as_field, read_regions

DOMAIN = (0, 100, 0, 100)
YARD = box(10, 10, 60, 60).difference(box(20, 20, 30, 30))
PARKS = shapely.MultiPolygon([box(70, 5, 120, 15), shapely.Point(80, 80).buffer(12)])
POND = shapely.Polygon([(40, 40), (75, 45), (50, 70)])  # over a corner of the yard
UTM, TOWN = "EPSG:32633", (400_000, 401_000, 5_000_000, 5_001_000)


def manning(source, domain=DOMAIN, **keywords):
    return as_field(source, "manning").over(roots_of(domain), **keywords)


@pytest.mark.parametrize("name", ["land.geojson", "land.gpkg", "land.shp"])
def test_holes_parts_and_overlaps_over_a_number_or_a_raster(tmp_path, rng, name):
    shapes = [PARKS, shapely.MultiPolygon([POND]), shapely.MultiPolygon([YARD])]
    path = layer(tmp_path / name, shapes, id=[7, 8, 9], n=[0.1, 0.2, 0.3])
    points = points_in(DOMAIN, rng, (3000,))
    within = [shapely.contains_xy(shape, *points.T) for shape in shapes]
    for source in (f"{path},0.04", f"0.04, {path}:N", [path, 0.04]):
        assert (manning(source)(points) == np.select(within, [0.1, 0.2, 0.3], 0.04)).all()
    axis = np.arange(-5.0, 110, 10)
    esri(tmp_path / "n.asc", axis, axis, np.add.outer(axis, 0 * axis))
    expected = np.select(within, [0.1, 0.2, 0.3], points[:, 0])
    assert manning([tmp_path / "n.asc", path])(points) == pytest.approx(expected)
    with pytest.raises(InputError, match="leave out a part of the domain"):
        manning(path)


def test_layers_and_attributes_are_chosen_by_name(tmp_path):
    path, point = tmp_path / "town.gpkg", np.array([[15.0, 15.0]])
    layer(path, [YARD], name="yards", dry=[1.0], wet=[2.0])
    layer(path, [box(0, 0, 100, 100)], name="all", area=[1e4], Manning=[3.0])
    assert manning(f"{path}:all")(point) == 3
    assert manning(f"{path}:yards/wet,{path}:all")(point) == 2
    for choice, message in [
        ("", "several layers; choose one of yards, all"),
        (":roads", "no layer 'roads'"),
        (":yards", "unclear which attribute.*dry, wet"),
        (":yards/damp", "no layer or attribute 'damp'"),
    ]:
        with pytest.raises(InputError, match=message):
            manning(f"{path}{choice},0")


def test_other_coordinate_systems_are_projected_or_refused(tmp_path):
    block = box(400_200, 5_000_200, 400_400, 5_000_400)
    degrees = shapely.geometry.shape(rasterio.warp.transform_geom(UTM, "EPSG:4326", block))
    stated = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}
    in_degrees = [
        geojson(tmp_path / "plain.json", (degrees, {"n": 1})),
        layer(tmp_path / "degrees.shp", [degrees], "EPSG:4326", n=[1]),
    ]
    in_metres = [
        geojson(tmp_path / "stated.json", (block, {"n": 1}), crs=stated),
        layer(tmp_path / "metres.gpkg", [block], UTM, n=[1]),
    ]
    unstated = geojson(tmp_path / "metres.json", (block, {"n": 1}))
    points = np.array([[400_200.01, 5_000_399.99], [400_199.99, 5_000_300]])
    on_globe = np.transpose(rasterio.warp.transform(UTM, "EPSG:4326", *points.T))
    for path in (*in_degrees, *in_metres, unstated):
        assert manning([path, 0], TOWN, crs=UTM)(points).tolist() == [1, 0]
    for path in (*in_degrees, *in_metres):
        field = manning([path, 0], (373, 374, 45, 46), lonlat=True)
        assert field(on_globe + [360, 0]).tolist() == [1, 0]
    for path in in_degrees:
        for domain in (TOWN, DOMAIN):
            with pytest.raises(InputError, match=r"in degrees.*-sw_crs"):
                manning([path, 0], domain)
    with pytest.raises(InputError, match="none of its features lies in the domain"):
        manning([unstated, 0], (13, 14, 45, 46), lonlat=True)


@pytest.mark.parametrize(
    ("feature", "message"),
    [
        ((None, {"n": 1}), "geometry is missing"),
        ((shapely.LineString([(0, 0), (9, 9)]), {"n": 1}), "LineString, where polygons"),
        ((shapely.Polygon([(0, 0), (1, 1), (2, 2)]), {"n": 1}), "no whole polygon"),
        ((POND, {"name": "Mühlteich"}), r"\('Mühlteich'\): it has no n"),
        ((POND, {"n": "rough"}), "its n is 'rough'"),
        ((POND, {"n": "1,500"}), "its n is '1,500'"),
    ],
)
def test_a_faulty_feature_is_named(tmp_path, feature, message):
    path = geojson(tmp_path / "land.json", (YARD, {"n": 2, "id": 9}), feature)
    with pytest.raises(InputError, match=f"land.json, feature 2.*{message}"):
        manning(f"{path}:n,0")


def test_text_for_numbers_and_a_crossed_outline_are_understood(tmp_path):
    bow = shapely.Polygon([(0, 0), (20, 10), (20, 0), (0, 10)])
    both = shapely.GeometryCollection([POND, box(45, 45, 90, 50)])
    path = geojson(tmp_path / "land.json", (bow, {"value": " 0,5"}), (both, {"value": "2 m"}))
    path.write_text(path.read_text(), "utf-16")
    points = np.array([[1.0, 5], [19, 5], [10, 1], [50, 47], [85, 47]])
    assert manning([path, 0])(points).tolist() == [0.5, 0.5, 0, 2, 2]


def test_faulty_files_are_refused(tmp_path, monkeypatch):
    def refused(path, message):
        with pytest.raises(InputError, match=message):
            manning([path, 0])

    path = tmp_path / "land.json"
    refused(geojson(path), "holds no features")
    refused(geojson(path, (YARD, {"n": 1}), crs={"type": "link"}), "names no known system")
    text = geojson(path, (YARD, {"n": 1})).read_text()
    for damaged in ('["30", 30.0]', "[30.0]", "[30.0, null]", "[[30.0, 30.0]]"):  # in the hole
        path.write_text(text.replace("[30.0, 30.0]", damaged))
        refused(path, "feature 1: its geometry is missing, damaged")
    path.write_text(text[:-9])
    refused(path, "not valid JSON.*line 1")
    package = layer(tmp_path / "land.gpkg", [YARD, POND], n=[1, 2])
    monkeypatch.setattr(_vector_files, "MAX_FEATURES", 1)
    refused(package, "over 1 features")
    package.write_bytes(package.read_bytes()[:5000])
    refused(package, "cannot be read")
    layer(tmp_path / "land.shp", [YARD], n=[1]).with_suffix(".dbf").unlink()
    refused(tmp_path / "land.shp", r"lacks its land\.dbf")


def test_regions_take_levels_and_times_from_attributes(tmp_path):
    path = tmp_path / "regions.json"
    geojson(path, (YARD, {"MinLevel": 5, "start": 2.5}), (PARKS, {"max_level": 3, "id": 1}))
    yard, parks = read_regions(path)
    assert (yard.min_level, yard.max_level, yard.start, len(yard.rings)) == (5, None, 2.5, 2)
    assert (parks.min_level, parks.max_level, parks.box) == (0, 3, (68, 120, 5, 92))
    for attributes, message in [
        ({}, "neither a min_level nor a max_level"),
        ({"min_level": 2.5}, "feature 1: a region's min_level must be a whole number"),
        ({"min_level": 2, "max_levl": 4}, "'max_levl' is unknown"),
    ]:
        with pytest.raises(InputError, match=message):
            read_regions(geojson(path, (YARD, attributes)))
