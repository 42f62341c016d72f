"""GeoTIFF files, read by windows and written whole."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd._requirements import require
from samoa_fd.rasters._crs import check_crs, crs_and_degrees, parse_crs
from samoa_fd.rasters._raster import (
    Box,
    Raster,
    ascending,
    box_around,
    check_side,
    choice_error,
    gaps_as_nan,
    metres_in,
)

__all__ = ["SIGNATURES", "check_crs", "read_geotiff", "write_geotiff"]

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # either byte order; then BigTIFF
_CACHE_BYTES = 2**25  # GDAL's own default is a twentieth of the machine's memory


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    require("rasterio")
    import rasterio
    from rasterio._err import CPLE_BaseError
    from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError

    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with rasterio.open(path.absolute(), driver="GTiff") as file:
                yield file
    except (RasterioError, CPLE_BaseError, CRSError, UnicodeError, MemoryError) as error:
        raise InputError(
            f"{path} is a TIFF file that is damaged or cut short ({error.__cause__ or error}); "
            "download or export it again"
        ) from None


def read_geotiff(path: Path, chosen: str = "") -> Raster:
    """One band, `chosen` by its number or description if there are several."""
    with _opened(path) as file:
        # GDAL gives the pixels' corners even where the file calls its samples points.
        dx, x_shear, x0, y_shear, dy, y0 = file.transform[:6]
        nx, ny = file.width, file.height
        if file.transform.is_identity:
            raise InputError(
                f"{path} does not say where its pixels lie, or only by control points; export it "
                "as a GeoTIFF on a regular grid"
            )
        if abs(x_shear) * ny > 1e-3 * abs(dx) or abs(y_shear) * nx > 1e-3 * abs(dy):
            raise InputError(f"{path} is rotated; resample it with north up, as gdalwarp does")
        check_side(path, max(nx, ny))
        band = _band(file, path, chosen)
        metres = metres_in(file.units[band - 1] or "") or _vertical_unit(file.crs)
        scale, offset = metres * file.scales[band - 1], metres * file.offsets[band - 1]
        crs, in_degrees = crs_and_degrees(file.crs, path)

    def read(columns: slice, rows: slice) -> np.ndarray:
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        with _opened(path) as file:
            stored = file.read(band, window=window, masked=True)
        values = gaps_as_nan(stored.data)
        values[np.ma.getmaskarray(stored)] = np.nan
        return (values * scale + offset).T

    x, y = x0 + dx * (np.arange(nx) + 0.5), y0 + dy * (np.arange(ny) + 0.5)
    extent = box_around(np.array([x0, x0 + dx * nx]), np.array([y0, y0 + dy * ny]))
    return Raster(path, *ascending(path, x, y, read), extent, crs, in_degrees)


def _vertical_unit(crs: Any) -> float:
    """Metres in the unit of a compound system's heights."""
    return (metres_in(crs.to_dict().get("vunits", "")) if crs else None) or 1.0


def _band(file: Any, path: Path, chosen: str) -> int:
    """The number, from 1, of the `chosen` band, or of the only one that holds values."""
    colours = [colour.name for colour in file.colorinterp]
    if {"red", "palette"} & set(colours) or "complex" in file.dtypes[0]:
        raise InputError(f"{path} is a picture, not a grid of values; export the values themselves")
    bands = [band for band in file.indexes if colours[band - 1] != "alpha"] or [1]
    names = {band: file.descriptions[band - 1] or str(band) for band in bands}
    found = [band for band in bands if chosen.lower() in ("", str(band), names[band].lower())]
    if len(found) != 1:
        raise choice_error(path, "band", list(names.values()), chosen)
    return int(found[0])


def write_geotiff(
    path: str | os.PathLike[str],
    values: np.ndarray,
    box: Box,
    crs: str | None,
    description: str,
    unit: str,
) -> None:
    """Writes `values[i, j]`, i eastwards and j northwards, as pixels that fill the box.

    NaN is no data. The file is replaced in one step, so a run that dies never leaves half of it.
    """
    require("rasterio")
    import rasterio

    path, (nx, ny), (x0, x1, y0, y1) = Path(path), values.shape, box
    # GDAL only logs a failure to flush, as on a full disk, so Python does the writing.
    with rasterio.MemoryFile() as memory, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with memory.open(
            driver="GTiff",
            width=nx,
            height=ny,
            count=1,
            dtype="float32",
            nodata=np.nan,
            crs=parse_crs(crs) if crs else None,
            transform=rasterio.Affine((x1 - x0) / nx, 0, x0, 0, (y0 - y1) / ny, y1),
            compress="deflate",
            predictor=3,
            tiled=True,
            bigtiff="if_safer",
        ) as file:
            file.write(values.T[::-1].astype(np.float32), 1)
            file.set_band_description(1, description)
            file.set_band_unit(1, unit)
        partial = path.with_name(path.name + ".partial")
        try:
            partial.write_bytes(memory.getbuffer())
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise OSError(error.errno, error.strerror, str(path)) from None
    partial.replace(path)
