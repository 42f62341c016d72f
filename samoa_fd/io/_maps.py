"""A plugin's rasters, written as GeoTIFF and drawn."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd.io._geotiff import write_geotiff
from samoa_fd.io._pictures import draw_map


@dataclass(frozen=True, eq=False)
class Map:
    """Pixels `values[i, j]`, with i along x and j along y, and NaN where there is no value."""

    label: str
    unit: str
    values: np.ndarray
    ground: np.ndarray  # on the same pixels; land is above 0
    box: tuple[float, float, float, float]  # the outer edges x0, x1, y0, y1
    crs: str | None = None
    in_degrees: bool = False
    colours: str = "viridis"


def write_map(path: Path, raster: Map) -> None:
    write_geotiff(path, raster.values, raster.box, raster.crs, raster.label, raster.unit)


def picture_map(path: Path, title: str, raster: Map) -> None:
    label, place = f"{raster.label} ({raster.unit})", (raster.box, raster.ground, raster.in_degrees)
    draw_map(path, title, label, raster.values, *place, raster.colours)
