"""The inundation limit along a shore, from the map of the highest surface."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Map, Record

from ..coast._earth import Earth

_COLUMNS = ("along", "x", "y", "height", "distance", "stretch")
_PANELS = {"run-up height (m)": ["run-up"], "distance from the shoreline (m)": ["inundation"]}


def runup_table(highest: Map, bed: np.ndarray, earth: Earth) -> Record:
    """The points between the pixels that the sea or lake has reached and those that it has not.

    They follow each unbroken stretch of that limit with the water on their left, and the longest
    stretch comes first. `bed` is the elevation of the pixels.
    """
    from scipy import ndimage

    was_water = highest.ground < 0
    bodies = ndimage.label(was_water | np.isfinite(highest.values), np.ones((3, 3)))[0]
    reached = np.isin(bodies, np.unique(bodies[was_water]))  # so not a pond of rain
    stretches = [
        stretch
        for line in _contours(reached - 0.5)
        for stretch in _stretches(line, reached, highest.values, bed)
    ]
    stretches.sort(key=len, reverse=True)
    shoreline = _contours(np.where(highest.ground == 0, -1e-300, -highest.ground))
    if not (stretches and shoreline):
        return Record(_COLUMNS, [], _PANELS, derived={"run-up": [], "inundation": []})

    numbers = np.repeat(np.arange(len(stretches)) + 1, [len(each) for each in stretches])
    pixels, height = np.hsplit(np.vstack(stretches), [2])
    points = _coordinates(pixels, highest)
    places, is_first = _in_metres(points, earth), np.diff(numbers, prepend=0) > 0
    steps = np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1)
    lines = [_in_metres(_coordinates(line, highest), earth) for line in shoreline]
    distance = _distances(places, lines)
    table = np.column_stack([np.where(is_first, 0, steps).cumsum(), points, height, distance])
    rows = [[*row, number] for row, number in zip(table.tolist(), numbers.tolist(), strict=True)]
    is_joint = is_first & (numbers > 1)  # the plots break off between stretches
    drawn = np.where(is_joint, np.nan, [height[:, 0], distance]).tolist()
    return Record(
        _COLUMNS, rows, _PANELS, derived=dict(zip(("run-up", "inundation"), drawn, strict=True))
    )


def _contours(values: np.ndarray) -> list[np.ndarray]:
    """The lines (points, 2) where `values[i, j]` is 0, as (i, j), with more on their left."""
    import contourpy

    generator = contourpy.contour_generator(z=np.ma.masked_invalid(values.T), line_type="Separate")
    return [np.asarray(line) for line in generator.lines(0.0)]


def _stretches(
    line: np.ndarray, reached: np.ndarray, surface: np.ndarray, bed: np.ndarray
) -> list[np.ndarray]:
    """Rows (i, j, height) for a contour, whose points lie midway between two pixels.

    Each point moves to where the bed between those two rises to the wet one's highest surface. The
    line breaks where the maps have no data, as beyond the domain.
    """
    low, high = np.floor(line + 0.25).astype(int), np.ceil(line - 0.25).astype(int)
    is_low_wet = reached[*low.T][:, None]
    wet, dry = np.where(is_low_wet, low, high), np.where(is_low_wet, high, low)
    height, rise = surface[*wet.T], bed[*dry.T] - bed[*wet.T]
    depth = height - bed[*wet.T]
    share = np.divide(depth, rise, out=np.full(len(line), 0.5), where=rise > depth)
    rows = np.column_stack([wet + share[:, None] * (dry - wet), height])
    is_known = np.isfinite(height + rise)
    cuts = np.flatnonzero(np.diff(is_known)) + 1
    parts = zip(np.split(rows, cuts), np.split(is_known, cuts), strict=True)
    return [part for part, known in parts if known[0]]


def _coordinates(pixels: np.ndarray, raster: Map) -> np.ndarray:
    low, high = np.array(raster.box[::2]), np.array(raster.box[1::2])
    return low + (pixels + 0.5) * (high - low) / raster.values.shape


def _in_metres(points: np.ndarray, earth: Earth) -> np.ndarray:
    """Positions between which straight lines are distances: on the sphere, in three dimensions."""
    if not earth.lonlat:
        return points
    longitude, latitude = np.radians(points.T)
    ring = np.cos(latitude)
    unit = [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    return earth.radius * np.column_stack(unit)


def _distances(points: np.ndarray, lines: list[np.ndarray]) -> np.ndarray:
    """From each point to the nearest of some lines, whose segments are no longer than a pixel."""
    from scipy.spatial import KDTree

    starts = np.vstack([line[:-1] for line in lines])
    spans = np.vstack([np.diff(line, axis=0) for line in lines])
    near = KDTree(starts + spans / 2).query(points, range(1, min(4, len(starts)) + 1))[1]
    offsets, spans = points[:, None] - starts[near], spans[near]
    share = (offsets * spans).sum(axis=2) / np.maximum((spans**2).sum(axis=2), 1e-300)
    return np.linalg.norm(offsets - share.clip(0, 1)[..., None] * spans, axis=2).min(axis=1)
