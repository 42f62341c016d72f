"""Reads one layer of a GeoJSON file, a GeoPackage or a shapefile, by pyogrio."""

from __future__ import annotations

import json
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd._requirements import require
from samoa_fd.rasters._crs import check_crs
from samoa_fd.tables._text import MAX_TEXT_BYTES, read_lines

MAX_FEATURES = 2**20

_SHAPEFILE, _GEOPACKAGE = b"\x00\x00\x27\x0a", b"SQLite format 3\x00"
_JSON = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*\{[\s\0]*[\"'}]")
_HEAD_BYTES = 2**10
# How many lists lie around each position.
_DEPTHS = {
    "point": 0,
    "multipoint": 1,
    "linestring": 1,
    "multilinestring": 2,
    "polygon": 2,
    "multipolygon": 3,
}


class VectorLayer(NamedTuple):
    """The features of a layer, as they are stored."""

    wkb: np.ndarray  # each one's geometry, or None
    attributes: dict[str, np.ndarray]
    crs: str | None  # as stated
    may_be_degrees: bool  # GeoJSON that states no system: in degrees, if it keeps to its standard
    attribute: str  # the one that the user has chosen, or ""


def is_vector_file(path: Path) -> bool:
    head = _head(path)
    return head.startswith((_SHAPEFILE, _GEOPACKAGE)) or _JSON.match(head) is not None


def _head(path: Path) -> bytes:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):  # a pipe can be read only once
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def read_layer(path: Path, choice: str) -> VectorLayer:
    """`choice` is a layer, an attribute, both as in "layer/attribute", or empty."""
    if not is_vector_file(path):
        problem = "is in another format" if _head(path) else "is missing, empty or unreadable"
        raise InputError(f"{path} {problem}; give GeoJSON, a GeoPackage, or a shapefile's .shp")
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} has {size:,} bytes, past the limit of {MAX_TEXT_BYTES:,}; clip it"
        )
    require("pyogrio", "shapely")
    import pyogrio

    head = _head(path)
    is_json = _JSON.match(head) is not None
    if head.startswith(_SHAPEFILE):
        _check_sidecars(path)
    source, crs = _plain_geojson(path) if is_json else (path.absolute(), None)
    try:
        with warnings.catch_warnings(action="ignore"):  # what GDAL skips is refused by the caller
            layers = [name for name, kind in pyogrio.list_layers(source) if kind]
            layer, attribute = _chosen(path, layers, choice)
            about, _, wkb, columns = pyogrio.raw.read(
                source, layer=layer, max_features=MAX_FEATURES + 1
            )
    except InputError:
        raise
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}); export it again") from None
    if len(wkb) > MAX_FEATURES:
        raise InputError(f"{path} has over {MAX_FEATURES:,} features; clip it to the domain")
    if not is_json and about["crs"] and "Undefined" not in about["crs"][:40]:
        crs = about["crs"]
    attributes = dict(zip(about["fields"], columns, strict=True))
    return VectorLayer(wkb, attributes, crs, is_json and not crs, attribute)


def _check_sidecars(path: Path) -> None:
    for suffix in (".shx", ".dbf"):
        if not any(path.with_suffix(each).exists() for each in (suffix, suffix.upper())):
            raise InputError(
                f"the shapefile {path} lacks its {path.with_suffix(suffix).name}; put it there"
            )


def _plain_geojson(path: Path) -> tuple[bytes, str | None]:
    """The features alone in UTF-8, and the system that the file states.

    Given the file itself, GDAL would follow a link in its `crs`, and would report longitude and
    latitude whether they are stated or not.
    """
    lines = dict(read_lines(path))
    try:
        document = json.loads("\n".join(lines.get(n, "") for n in range(1, max(lines) + 1)))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid JSON ({error}); mend it, or export it again"
        ) from None
    if "coordinates" in document or "geometries" in document:
        features = [{"type": "Feature", "properties": {}, "geometry": document}]
    else:
        features = [document] if "geometry" in document else document.get("features")
    if not isinstance(features, list) or not features:
        raise InputError(f"{path} holds no features; give GeoJSON with a list of 'features'")
    if not all(isinstance(each, dict) for each in features):
        raise InputError(f"{path} has entries in 'features' that are no objects; remove them")
    features = [
        {
            "type": "Feature",
            "id": place,  # or GDAL would sort them by any attribute of that name
            "properties": each.get("properties"),
            "geometry": _if_whole(each.get("geometry")),
        }
        for place, each in enumerate(features)
    ]
    plain = json.dumps({"type": "FeatureCollection", "name": "features", "features": features})
    return plain.encode(), _stated_crs(path, document.get("crs"))


def _if_whole(geometry: Any) -> Any:
    """A geometry, or None if it is damaged. GDAL would just leave out a damaged part or hole."""
    if not isinstance(geometry, dict):
        return None
    if isinstance(members := geometry.get("geometries"), list):
        return geometry if all(map(_if_whole, members)) else None
    items: list[Any] = [geometry.get("coordinates")]
    for _ in range(_DEPTHS.get(str(geometry.get("type")).lower(), 0) + 1):
        if not all(isinstance(each, list) for each in items):
            return None
        positions, items = items, [part for each in items for part in each]
    is_whole = min(map(len, positions), default=0) > 1 and {*map(type, items)} <= {int, float}
    return geometry if is_whole else None


def _stated_crs(path: Path, member: Any) -> str | None:
    if not member:
        return None
    try:
        name = member if isinstance(member, str) else member["properties"]["name"]
        return check_crs(re.sub(r"^urn:ogc:def:crs:(\w+):[\d.]*:", r"\1:", name))
    except (InputError, KeyError, TypeError):
        raise InputError(
            f"{path} has the crs {json.dumps(member)[:120]}, which names no known system; give a "
            "name such as EPSG:32618 there, or remove it"
        ) from None


def _chosen(path: Path, layers: list[str], choice: str) -> tuple[str, str]:
    layer, _, attribute = choice.partition("/")
    if layer in layers:
        return layer, attribute
    if len(layers) == 1:
        return layers[0], choice
    if not layers:
        raise InputError(f"{path} has no layer of polygons or lines; export one")
    problem = f"has no layer '{layer}'" if choice else "holds several layers"
    raise InputError(
        f"{path} {problem}; choose one of {', '.join(layers)}, as in {path.name}:{layers[0]}"
    )
