"""Coordinate reference systems, as text: an authority's code such as EPSG:32618, or WKT."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from samoa_fd._errors import InputError
from samoa_fd._requirements import require

# PROJ parameters that comparisons ignore: they move a point by a few metres, or only vertically.
_DATUM_KEYS = {"datum", "ellps", "towgs84", "no_defs", "vunits", "geoidgrids", "geoid_crs"}


def parse_crs(text: str) -> Any:
    """Rasterio's CRS from a code, a PROJ string or WKT.

    Each form goes to its own parser, since GDAL's general one would also open a file or a URL.
    """
    require("rasterio")
    import rasterio
    from rasterio.crs import CRS

    text = text.strip()
    try:
        with rasterio.Env():  # which keeps GDAL's complaints off the terminal
            if code := re.fullmatch(r"(?:([A-Za-z]\w*):)?(\d{1,9}|CRS\d\d)", text):
                return CRS.from_authority((code[1] or "EPSG").upper(), code[2])
            if text.startswith("+proj"):
                return CRS.from_proj4(text)
            if re.match(r"\w+\s*\[", text):
                return CRS.from_wkt(text)
    except ValueError:
        pass
    raise InputError(
        f"'{text[:60]}' is no known coordinate system; give a code such as EPSG:32618, WKT, or a "
        "PROJ string"
    )


def check_crs(text: str) -> str:
    """Checks a coordinate reference system, and gives it in a standard form.

    Parameters
    ----------
    text : str
        An authority's code such as "EPSG:32618", a bare EPSG number, WKT, or a PROJ string that
        begins with "+proj". It is never taken for a path or a URL.

    Returns
    -------
    str
        The authority's code if the system has one, or else its WKT.

    Raises
    ------
    InputError
        If the text describes no known system.
    """
    return _as_text(parse_crs(text))


def _as_text(crs: Any) -> str:
    authority = crs.to_authority(confidence_threshold=100)
    return ":".join(authority) if authority else str(crs.to_wkt())


def crs_and_degrees(crs: Any, path: Path) -> tuple[str | None, bool | None]:
    """A file's system as text, and whether it is in degrees. None stands for not stated."""
    if not crs or not (crs.is_geographic or crs.is_projected):
        return None, None
    if crs.is_projected and crs.linear_units_factor[1] != 1:
        raise InputError(
            f"{path} has its x and y in the unit '{crs.linear_units}'; project it to a system in "
            "metres, as gdalwarp does"
        )
    return _as_text(crs), bool(crs.is_geographic)


def parse_crs_and_degrees(text: str, path: Path) -> tuple[str | None, bool | None]:
    """Like `crs_and_degrees`, from a file's text. One that cannot be parsed states nothing."""
    try:
        crs = parse_crs(text) if text else None
    except InputError:
        crs = None
    return crs_and_degrees(crs, path)


def have_same_projection(first: str, second: str) -> bool:
    """Whether two systems have the same projection, whatever their datums."""

    def projection(text: str) -> dict[str, Any]:
        return {key: v for key, v in parse_crs(text).to_dict().items() if key not in _DATUM_KEYS}

    return first == second or projection(first) == projection(second)
