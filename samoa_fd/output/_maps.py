"""A plugin's rasters, written as GeoTIFF and drawn."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd.output._pictures import draw_map
from samoa_fd.rasters._geotiff import write_geotiff


@dataclass(frozen=True, eq=False)
class Map:
    """A raster that a run writes as `NAME.tif` and draws as `NAME.png`; see `Simulation.maps`.

    Parameters
    ----------
    label : str
        The name of the quantity, for the colour bar and the GeoTIFF's description.
    unit : str
        The unit of the values, such as "m".
    values : numpy.ndarray, shape (nx, ny)
        The pixels ``values[i, j]``, with i rising with x and j with y. NaN means no value.
    ground : numpy.ndarray, shape (nx, ny)
        The ground's elevation in m on the same pixels. Where there is no value, the picture shows
        sea below 0 and land elsewhere. The contour at 0 is drawn as the coast.
    box : tuple of float
        The outer edges (x0, x1, y0, y1) of the pixels, in m or in degrees.
    crs : str, default None
        The coordinate reference system, such as "EPSG:4326". With None, the GeoTIFF names none.
    in_degrees : bool, default False
        Whether x and y are longitude and latitude, for the picture's axes and aspect ratio.
    colours : str, default "viridis"
        The name of a matplotlib colour map.
    """

    label: str
    unit: str
    values: np.ndarray
    ground: np.ndarray
    box: tuple[float, float, float, float]
    crs: str | None = None
    in_degrees: bool = False
    colours: str = "viridis"


def write_map(path: Path, raster: Map) -> None:
    write_geotiff(path, raster.values, raster.box, raster.crs, raster.label, raster.unit)


def draw_map_picture(path: Path, title: str, raster: Map) -> None:
    label, place = f"{raster.label} ({raster.unit})", (raster.box, raster.ground, raster.in_degrees)
    draw_map(path, title, label, raster.values, *place, raster.colours)
