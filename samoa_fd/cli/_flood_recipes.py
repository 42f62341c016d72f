"""Derives the rasters and tables of two floods from the files of the codes that published them."""

from __future__ import annotations

import ast
import io
import re
import struct
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from samoa_fd._requirements import require

_NO_DATA = -9999.0
_MALPASSET_BOX, _MALPASSET_PIXEL = (530.0, 17_770.0, -2_350.0, 6_850.0), 10.0  # m
_HOUSE_HEIGHT = 3.0  # m
_ROAD, _ELSEWHERE = 0.02, 0.04  # Manning's coefficients in Merewether
_MEREWETHER_CRS = "EPSG:32756"


def pixels_of(geotiff: bytes) -> bytes:
    """A GeoTIFF's shape and values. Unlike its bytes, they do not depend on GDAL's version."""
    with _opened(geotiff) as raster:
        return repr(raster.shape).encode() + (raster.read(1) + 0).astype("<f4").tobytes()


def malpasset_bed(source: bytes) -> bytes:
    """The variable FOND of a TELEMAC mesh, linear on its triangles, at pixels to 0.01 m."""
    require("matplotlib", "rasterio")
    from matplotlib.tri import LinearTriInterpolator, Triangulation
    from rasterio.transform import Affine

    x, y, triangles, bed = _selafin(source, b"FOND")
    (west, east, south, north), pixel = _MALPASSET_BOX, _MALPASSET_PIXEL
    centres = np.arange(west + pixel / 2, east, pixel), np.arange(north - pixel / 2, south, -pixel)
    values = LinearTriInterpolator(Triangulation(x, y, triangles), bed)(*np.meshgrid(*centres))
    transform = Affine(pixel, 0, west, 0, -pixel, north)
    return _geotiff(values.round(2).filled(_NO_DATA), transform, None, _NO_DATA)


def malpasset_survey(source: bytes) -> bytes:
    points, levels = (_literal(source, name) for name in ("field_pts", "field_gauge_obs_mx"))
    rows = zip(points.items(), levels, strict=True)
    lines = [f"P{number},{x:.1f},{y:.1f},{float(level)}" for (number, (x, y)), level in rows]
    return "\n".join(["name,x,y,highest_level", *lines, ""]).encode()


def malpasset_scale_model(source: bytes) -> bytes:
    names = "model_pts", "model_gauge_obs_mx", "model_gauge_arv_exp"
    points, levels, arrivals = (_literal(source, name) for name in names)
    rows = zip(points.items(), levels, arrivals, strict=True)
    lines = [f"S{n},{x:.1f},{y:.1f},{float(level)},{time}" for (n, (x, y)), level, time in rows]
    return "\n".join(["name,x,y,highest_level,arrival", *lines, ""]).encode()


def merewether_bed(archive: bytes, *houses: bytes) -> bytes:
    """The survey, raised where a pixel's centre lies in a house."""
    ground, transform = _merewether_survey(archive)
    is_raised = _inside(houses, ground.shape, transform) & (ground != _NO_DATA)
    return _geotiff(ground + _HOUSE_HEIGHT * is_raised, transform, _MEREWETHER_CRS, _NO_DATA)


def merewether_manning(archive: bytes, road: bytes) -> bytes:
    ground, transform = _merewether_survey(archive)
    values = np.where(_inside([road], ground.shape, transform), _ROAD, _ELSEWHERE)
    return _geotiff(values, transform, _MEREWETHER_CRS, None)


def _selafin(source: bytes, variable: bytes) -> tuple[np.ndarray, ...]:
    """The x, y, triangles and one variable of a TELEMAC file of big-endian Fortran records."""
    records, place = [], 0
    while place < len(source):
        (size,) = struct.unpack_from(">I", source, place)
        records.append(source[place + 4 : place + 4 + size])
        place += size + 8
    (count,) = struct.unpack_from(">i", records[1])
    names = [each[:16].strip() for each in records[2 : 2 + count]]
    has_date = np.frombuffer(records[2 + count], ">i4")[9] == 1
    _, corners, _, east, north, _, *values = records[3 + count + has_date :]
    columns = east, north, values[names.index(variable)]
    x, y, bed = (np.frombuffer(each, ">f4").astype(float) for each in columns)
    return x, y, np.frombuffer(corners, ">i4").reshape(-1, 3) - 1, bed


def _literal(script: bytes, name: str) -> Any:
    """The list or dict of numbers that a script assigns to a name. The script is not run."""
    found = re.search(rf"\b{name} = (\[[^\]]*\]|\{{[^}}]*\}})", script.decode())
    return ast.literal_eval(found[1] if found else "")


def _merewether_survey(archive: bytes) -> tuple[np.ndarray, Any]:
    with _opened(zipfile.ZipFile(io.BytesIO(archive)).read("topography1.asc")) as raster:
        return raster.read(1), raster.transform


def _inside(rings: Any, shape: tuple[int, ...], transform: Any) -> np.ndarray:
    """A mask of the pixels whose centres lie in any of some polygons, each a table of x,y."""
    from rasterio.features import geometry_mask

    points = (np.loadtxt(io.BytesIO(each), delimiter=",").tolist() for each in rings)
    polygons = [{"type": "Polygon", "coordinates": [[*each, each[0]]]} for each in points]
    return np.asarray(geometry_mask(polygons, shape, transform, invert=True))


def _opened(content: bytes) -> Any:
    require("rasterio")
    import rasterio

    return rasterio.open(io.BytesIO(content))


def _geotiff(values: np.ndarray, transform: Any, crs: str | None, nodata: float | None) -> bytes:
    from rasterio.io import MemoryFile

    layout = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": "float32"}
    place = {"transform": transform, "crs": crs, "nodata": nodata}
    with MemoryFile() as memory:
        with memory.open(driver="GTiff", compress="deflate", **layout, **place) as raster:
            raster.write(values.astype(np.float32), 1)
        return bytes(memory.read())


FLOOD_RECIPES: dict[str, Callable[..., bytes]] = {
    "malpasset_bed": malpasset_bed,
    "malpasset_survey": malpasset_survey,
    "malpasset_scale_model": malpasset_scale_model,
    "merewether_bed": merewether_bed,
    "merewether_manning": merewether_manning,
}
