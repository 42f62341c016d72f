"""Polygons and lines with their attributes, checked, and placed in a run's coordinates."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._triangles import signed_areas
from samoa_fd.rasters._crs import crs_and_degrees, have_same_projection, parse_crs
from samoa_fd.rasters._layers import Stack, Triangles
from samoa_fd.rasters._nest import box_on_globe
from samoa_fd.rasters._raster import Box, describe, split_choice
from samoa_fd.rasters._vector_files import read_layer

MAX_VERTICES = 2**23

_LONLAT = "EPSG:4326"
_IDENTIFIER = re.compile(r"(.*_)?(f|g|object)?id|shape_\w+|cat|no|number")
# A comma before three digits may separate thousands.
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*|,(?!\d{3}\b)\d+)?|\.\d+)(?:[eE][-+]?\d+)?)(?:\s*m)?")


@dataclass(frozen=True, eq=False)
class Features:
    """The polygons or the lines of a GeoJSON file, a GeoPackage or a shapefile.

    `read_features` makes them, and `placed` puts them into a run's coordinates.

    Parameters
    ----------
    path : pathlib.Path
        The file.
    geometries : numpy.ndarray
        A Shapely geometry for each feature, which may have several parts.
    attributes : dict of str to numpy.ndarray
        Each attribute's value for each feature.
    crs : str or None
        The coordinate system that the file states.
    may_be_degrees : bool
        Whether the file is GeoJSON that states none.
    attribute : str
        The attribute that the user has chosen after the path, or "".
    """

    path: Path
    geometries: np.ndarray
    attributes: dict[str, np.ndarray]
    crs: str | None
    may_be_degrees: bool
    attribute: str

    def label(self, index: int) -> str:
        """The words that name a feature in a message.

        Parameters
        ----------
        index : int
            Its place in the file, from 0.
        """
        names = [values[index] for key, values in self.attributes.items() if key.lower() == "name"]
        return f"{self.path}, feature {index + 1}" + "".join(f" ('{n}')" for n in names if n)

    def numeric_attributes(self) -> list[str]:
        """The names of the attributes that hold numbers, but for identifiers."""
        return [
            name
            for name, values in self.attributes.items()
            if values.dtype.kind in "fiu" and not _IDENTIFIER.fullmatch(name.lower())
        ]

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """Each feature's value of the first of some attributes that it has; NaN if it has none.

        Parameters
        ----------
        names : sequence of str
            The attributes, in any letter case, and with or without the ending "_m".

        Raises
        ------
        InputError
            If a value is neither empty nor a finite number.
        """
        found = np.full(len(self.geometries), np.nan)
        for name in names:
            for key in self.attributes:
                if key.strip().lower() in (name.lower(), f"{name.lower()}_m"):
                    found = np.where(np.isnan(found), self._parsed(key), found)
        return found

    def _parsed(self, key: str) -> np.ndarray:
        values = self.attributes[key]
        if values.dtype.kind in "fiu":
            numbers = values.astype(float)
        else:
            numbers = np.array([_number(each) for each in values])
        if (wrong := np.flatnonzero(np.isinf(numbers))).size:
            raise InputError(
                f"{self.label(wrong[0])}: its {key} is '{values[wrong[0]]}'; give a plain number"
            )
        return numbers

    def placed(self, domain: Box, crs: str | None = None, lonlat: bool = False) -> Features:
        """The features in a run's coordinates, projected if their own are others.

        Parameters
        ----------
        domain : tuple of float
            The box (x0, x1, y0, y1) around the domain.
        crs : str, default None
            The run's coordinate system. With None it is not known.
        lonlat : bool, default False
            Whether the domain is in degrees of longitude and latitude.

        Raises
        ------
        InputError
            If their coordinates cannot be the run's or be turned into those, or all features lie
            outside the domain.
        """
        import shapely

        own, target, geometries = self.crs, _LONLAT if lonlat else crs, self.geometries
        box = _box_of(geometries)
        if self.may_be_degrees and not lonlat and _seems_in_degrees(geometries, domain, crs):
            own = _LONLAT
        if own and target and not have_same_projection(own, target):
            geometries = _projected(geometries, own, target)
        elif own and not target and crs_and_degrees(parse_crs(own), self.path)[1]:
            raise InputError(
                f"{self.path} {'is' if self.crs else 'seems to be'} in degrees of longitude and "
                "latitude, but the run's own coordinate system is not known; give shallow water "
                "that as -sw_crs (crs=), or project the file to the domain's metres"
            )
        if lonlat and box_on_globe(_box_of(geometries)):
            geometries = _turned(geometries, domain)
        x0, x1, y0, y1 = domain
        if not shapely.intersects(shapely.box(x0, y0, x1, y1), geometries).any():
            system = f" in {own[:40]}" if own else ", and states no coordinate system"
            raise InputError(
                f"{self.path} covers {describe(box)}{system}, and none of its features lies in the "
                f"domain, {describe(domain)}; give a file in the domain's coordinates, or one that "
                "states its own"
            )
        return replace(self, geometries=geometries, crs=target, may_be_degrees=False)

    def uncovered(self, corners: np.ndarray) -> Box | None:
        """The box around what the polygons leave out of some triangles, or None if they cover all.

        Parameters
        ----------
        corners : numpy.ndarray
            The triangles' corners, of shape (n, 3, 2).
        """
        import shapely

        triangles = shapely.union_all(shapely.polygons(corners))
        rest = shapely.difference(triangles, shapely.union_all(self.geometries))
        return _box_of(rest) if rest.area > 1e-12 * triangles.area else None

    def as_stack(self, values: np.ndarray, domain: Box | None) -> Stack:
        """The polygons' values at points, which are NaN outside them.

        Where polygons overlap, the smaller one gives the value.

        Parameters
        ----------
        values : numpy.ndarray
            One for each feature.
        domain : tuple of float or None
            The box (x0, x1, y0, y1) beyond which polygons are not needed; None keeps all.
        """
        import shapely
        from scipy.spatial import KDTree

        x0, x1, y0, y1 = box = domain or _box_of(self.geometries)
        near = np.flatnonzero(shapely.intersects(shapely.box(x0, y0, x1, y1), self.geometries))
        near = near[np.argsort(shapely.area(self.geometries[near]), kind="stable")]
        polygons = _without_overlaps(shapely.force_2d(self.geometries[near]))
        triangles, owner = shapely.get_parts(
            shapely.constrained_delaunay_triangles(polygons), return_index=True
        )
        corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
        areas = signed_areas(corners)
        corners[areas < 0] = corners[areas < 0, ::-1]
        kept = np.flatnonzero(areas)
        kept = kept[KDTree(corners[kept].mean(axis=1), leafsize=2).indices]
        at_corners = np.repeat(values[near[owner[kept]], None], 3, axis=1)
        tolerance = 1e-14 * max(map(abs, box))
        return Stack([(Triangles(corners[kept], at_corners, tolerance), _box_of(polygons))])


def read_features(path: str | os.PathLike[str], kind: str) -> Features:
    """Reads polygons or lines from GeoJSON, a GeoPackage or a shapefile.

    Parameters
    ----------
    path : str or path
        The file. ``"town.gpkg:roads"`` chooses a layer or an attribute, and
        ``"town.gpkg:roads/manning"`` both.
    kind : {"polygon", "line"}
        What each part of each feature must be.

    Returns
    -------
    Features
        In the file's order and coordinates. Polygons that cross themselves are mended.

    Raises
    ------
    InputError
        If the file cannot be read or is too large, or a feature is empty or of another kind.
    """
    file, choice = split_choice(Path(path))
    wkb, attributes, crs, may_be_degrees, attribute = read_layer(file, choice)
    import shapely

    with np.errstate(invalid="ignore"):
        geometries = shapely.from_wkb(wkb, on_invalid="fix")
    features = Features(file, geometries, attributes, crs, may_be_degrees, attribute)
    if not len(geometries):
        raise InputError(f"{file} holds no features; give a file with {kind}s")
    if (count := shapely.get_num_coordinates(geometries).sum()) > MAX_VERTICES:
        raise InputError(
            f"{file} has {count:,} vertices, past the limit of {MAX_VERTICES:,}; clip it to the "
            "domain, or simplify it"
        )
    if features.attribute and features.attribute.lower() not in map(str.lower, features.attributes):
        raise InputError(
            f"{file} has no layer or attribute '{features.attribute}'; its attributes are: "
            f"{', '.join(features.attributes) or 'none'}"
        )

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.size:
            raise InputError(f"{features.label(wrong[0])}: {problem}; mend it, or remove it")

    points, owner = shapely.get_coordinates(geometries, return_index=True)
    refuse(owner[~(np.abs(points) < 1e30).all(axis=1)], "it has a coordinate that is not finite")
    parts, owner = shapely.get_parts(geometries, return_index=True)
    if (wrong := np.flatnonzero(shapely.get_dimensions(parts) != 1 + (kind == "polygon"))).size:
        refuse(owner[wrong], f"it has a {parts[wrong[0]].geom_type}, where {kind}s are needed")
    if kind == "polygon":
        # A collection may hold polygons that overlap, and has no boundary.
        collection = shapely.GeometryType.GEOMETRYCOLLECTION
        for index in np.flatnonzero(shapely.get_type_id(geometries) == collection):
            polygons = shapely.get_parts(shapely.get_parts(geometries[index]))
            geometries[index] = shapely.MultiPolygon(list(polygons))
        invalid = ~shapely.is_valid(geometries)
        geometries[invalid] = shapely.make_valid(
            geometries[invalid], method="structure", keep_collapsed=False
        )
    size = (shapely.area if kind == "polygon" else shapely.length)(geometries)
    refuse(np.flatnonzero(~(size > 0)), f"its geometry is missing, damaged or no whole {kind}")
    return features


def _number(value: Any) -> float:
    """The number in a text; NaN if it is empty, and infinity if it is anything else."""
    text = "" if value is None else str(value).strip().replace("\N{MINUS SIGN}", "-")
    if not text:
        return math.nan
    return float(match[1].replace(",", ".")) if (match := _NUMBER.fullmatch(text)) else math.inf


def _box_of(geometries: np.ndarray) -> Box:
    import shapely

    x0, y0, x1, y1 = shapely.total_bounds(geometries).tolist()
    return x0, x1, y0, y1


def _seems_in_degrees(geometries: np.ndarray, domain: Box, crs: str | None) -> bool:
    """For GeoJSON that states no system, in a run in metres. People often put metres in it."""
    x0, x1, y0, y1 = box = _box_of(geometries)
    if not box_on_globe(box):
        return False
    if not _overlap(box, domain):
        return True
    if crs and _overlap(_box_of(_projected(geometries, _LONLAT, crs)), domain):
        return True
    return math.hypot(x1 - x0, y1 - y0) < min(1, 1e-3 * math.dist(domain[::2], domain[1::2]))


def _overlap(a: Box, b: Box) -> bool:
    return a[0] <= b[1] and b[0] <= a[1] and a[2] <= b[3] and b[2] <= a[3]


def _projected(geometries: np.ndarray, source: str, target: str) -> np.ndarray:
    """The geometries with their vertices in another system."""
    import rasterio.warp
    import shapely
    from rasterio._err import CPLE_BaseError

    points = shapely.get_coordinates(geometries, include_z=True)
    try:
        with rasterio.Env():
            x, y = rasterio.warp.transform(parse_crs(source), parse_crs(target), *points.T[:2])
    except CPLE_BaseError:
        x = y = np.inf
    if not np.isfinite([x, y]).all():
        raise InputError(
            f"points within {describe(_box_of(geometries))} cannot be projected from {source[:40]} "
            f"to {target[:40]}; correct the system that the file states"
        )
    return shapely.set_coordinates(geometries.copy(), np.column_stack([x, y, points[:, 2]]))


def _turned(geometries: np.ndarray, domain: Box) -> np.ndarray:
    """Each geometry moved by the whole turns of longitude that bring it nearest to the domain."""
    import shapely

    points, owner = shapely.get_coordinates(geometries, include_z=True, return_index=True)
    middles = shapely.bounds(geometries)[:, ::2].mean(axis=1)
    points[:, 0] += 360 * np.rint(((domain[0] + domain[1]) / 2 - middles) / 360)[owner]
    return shapely.set_coordinates(geometries.copy(), points)


def _without_overlaps(polygons: np.ndarray) -> np.ndarray:
    """Each polygon, less those before it."""
    import shapely

    later, earlier = shapely.STRtree(polygons).query(polygons, "intersects")
    later, earlier = later[earlier < later], earlier[earlier < later]
    shares_area = ~shapely.touches(polygons[later], polygons[earlier])
    later, earlier, remains = later[shares_area], earlier[shares_area], polygons.copy()
    indices, starts = np.unique(later, return_index=True)
    for index, others in zip(indices, np.split(earlier, starts)[1:], strict=True):
        remains[index] = shapely.difference(polygons[index], shapely.union_all(polygons[others]))
    return remains
