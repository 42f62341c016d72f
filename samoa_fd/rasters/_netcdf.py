"""A raster from a NetCDF file that follows the CF conventions (cfconventions.org)."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.rasters._crs import parse_crs_and_degrees
from samoa_fd.rasters._netcdf_files import Variable, open_netcdf
from samoa_fd.rasters._raster import (
    Raster,
    ascending,
    box_around,
    check_side,
    choice_error,
    gaps_as_nan,
    metres_in,
    pixel_edges,
    spacing,
)

_AXIS_WORDS = {
    "x": r"x|x[-_ ].*|lon|long|longitudes?|east(ing)?|projection_x_coordinate|degrees?_?e(ast)?",
    "y": r"y|y[-_ ].*|lat|latitudes?|north(ing)?|projection_y_coordinate|degrees?_?n(orth)?",
    "other": r"t|z|time|depth|level|band|.* since .*",
}
_DEGREE_WORDS = r"lon|long|lat|(long|lat)itudes?|deg|degree.*"
# What the NetCDF library leaves where nothing was written. Its fill for floats is above 1e30.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}


def read_netcdf(path: Path, chosen: str = "") -> Raster:
    """The `chosen` variable, or the only one that lies on an x and a y axis."""
    with open_netcdf(path) as (variables, attributes):
        variable, axes = _choose(path, variables, chosen)
        (x_position, x_axis), (y_position, y_axis) = axes
        mapping = variables.get(variable.attributes.text("grid_mapping"), variable).attributes
        if "rotated" in mapping.text("grid_mapping_name"):
            raise InputError(f"{path} is on a rotated globe; resample it, as gdalwarp does")
        crs, in_degrees = parse_crs_and_degrees(
            mapping.text("crs_wkt") or mapping.text("spatial_ref"), path
        )
        in_degrees = _says_degrees(x_axis) if in_degrees is None else in_degrees
        x, y = (_coordinates(path, axis, bool(in_degrees)) for axis in (x_axis, y_axis))
        on_nodes = attributes.numbers("node_offset").tolist() == [0]  # GMT's gridline registration
        sign = _sign(variable)
        scale = (sign or 1) * (metres_in(variable.attributes.text("units")) or 1)

    def read(columns: slice, rows: slice) -> np.ndarray:
        window = {x_position: columns, y_position: rows}
        index = tuple(window.get(position, 0) for position in range(len(variable.shape)))
        with open_netcdf(path) as (reopened, _):
            values = scale * _unpacked(variable, reopened[variable.name].read(index))
        return values if x_position < y_position else values.T

    x, y, read_ascending = ascending(path, x, y, read)
    if in_degrees:  # no pixel reaches past a pole, or twice round the globe
        on_nodes |= max(-y[0], y[-1]) > 90 - spacing(y) / 4 or np.ptp(x) > 360 - spacing(x) / 4
    extent = box_around(x, y) if on_nodes else pixel_edges(x, y)
    return Raster(path, x, y, read_ascending, extent, crs, in_degrees, sign is not None)


def _choose(
    path: Path, variables: Mapping[str, Variable], chosen: str
) -> tuple[Variable, list[tuple[int, Variable]]]:
    """The variable to read, and its horizontal axes as `_horizontal_axes` gives them."""
    found = {
        name: axes for name, v in variables.items() if (axes := _horizontal_axes(v, variables))
    }
    if not found:
        raise InputError(
            f"{path} holds no variable on two axes that have coordinates of their own; resample "
            "a curvilinear or unstructured grid, or convert the file, as gdalwarp does"
        )
    names = [name for name in found if chosen in ("", name)]
    if len(names) != 1:
        raise choice_error(path, "variable", list(found), chosen)
    variable, axes = variables[names[0]], found[names[0]]
    for position, count in enumerate(variable.shape):
        if count != 1 and position not in dict(axes):
            raise InputError(
                f"{path}: {variable.name} has {count} levels along "
                f"{variable.dimensions[position]}, but a raster has only one; extract one of them"
            )
    return variable, axes


def _horizontal_axes(
    variable: Variable, variables: Mapping[str, Variable]
) -> list[tuple[int, Variable]]:
    """The dimension's index and the coordinate variable, for x and y; empty without both."""
    if variable.dtype.kind not in "iuf" or len(variable.shape) < 2:
        return []
    axes = []
    for position, along in enumerate(zip(variable.dimensions, variable.shape, strict=False)):
        fitting = [
            each
            for each in variables.values()
            if (*each.dimensions, *each.shape) == along and each.dtype.kind in "iuf"
        ]
        # A coordinate need not bear its dimension's name, if its name or attributes say x or y.
        own = [each for each in fitting if each.name == along[0] and _role(each) != "other"]
        known = [each for each in own + fitting if _role(each) in ("x", "y")]
        axes += [(position, each) for each in (known + own)[:1]]
    # Axes that nothing identifies are in the order that CF recommends, with x last.
    likely = sorted(axes, key=lambda axis: (bool(_role(axis[1])), axis[0]))[-2:]
    order = {"x": 0, "": 1, "y": 2}
    likely.sort(key=lambda axis: (order[_role(axis[1])], -axis[0]))
    roles = [_role(axis) for _, axis in likely]
    return likely if len(likely) == 2 and roles not in (["x", "x"], ["y", "y"]) else []


def _identifiers(axis: Variable) -> list[str]:
    """The attributes and the name that may identify an axis, the most reliable first."""
    stated = (axis.attributes.text(name) for name in ("axis", "standard_name", "units"))
    return [word.lower() for word in (*stated, axis.name.rpartition("/")[2])]


def _role(axis: Variable) -> str:
    """Which axis a coordinate variable is: "x", "y", "other", or "" if nothing tells."""
    for word in _identifiers(axis):
        for role, pattern in _AXIS_WORDS.items():
            if re.fullmatch(pattern, word):
                return role
    return ""


def _says_degrees(axis: Variable) -> bool | None:
    if metres_in(axis.attributes.text("units")):
        return False
    return any(re.fullmatch(_DEGREE_WORDS, word) for word in _identifiers(axis)) or None


def _coordinates(path: Path, axis: Variable, in_degrees: bool) -> np.ndarray:
    check_side(path, axis.shape[0])
    unit = axis.attributes.text("units")
    if unit.lower().startswith("rad"):
        raise InputError(f"{path}: {axis.name} is in radians; convert it to degrees")
    knots = _unpacked(axis, axis.read(slice(None)), check_range=False)
    if len(knots) < 2 or np.isnan(knots).any():
        return knots
    rounding = np.finfo(np.float32).eps * np.abs(knots).max()
    if in_degrees and len({*np.sign(np.diff(knots)).tolist()}) > 1:  # it crosses the date line
        knots = np.unwrap(knots, period=360)
    # Single precision puts a longitude up to two metres off its even lattice.
    even = np.linspace(knots[0], knots[-1], len(knots))
    if axis.dtype.str[1:] == "f4" and np.abs(knots - even).max() <= rounding:
        knots = even
    return knots * (metres_in(unit) or 1)


def _sign(variable: Variable) -> int | None:
    """-1 if a variable is positive down, 1 if it is positive up, and None if it does not say."""
    if positive := variable.attributes.text("positive").lower():
        return -1 if positive == "down" else 1
    return -1 if variable.attributes.text("standard_name").startswith("sea_floor_depth") else None


def _unpacked(variable: Variable, stored: np.ndarray, *, check_range: bool = True) -> np.ndarray:
    """Stored values in double precision, scaled and offset, with NaN where they are missing.

    With `check_range`, values outside the valid range are missing too. netCDF4's own unpacking is
    not used: it rounds to single precision if `scale_factor` has that type, and it ignores a
    `missing_value` that the variable's type cannot hold exactly.
    """
    attributes, kind = variable.attributes, stored.dtype
    unsigned = attributes.text("_Unsigned").lower() == "true" and kind.kind == "i"

    def like_stored(numbers: np.ndarray) -> np.ndarray:
        """Numbers in double precision, after rounding or wrapping them as stored values are."""
        if kind.kind == "f":
            with np.errstate(all="ignore"):
                return gaps_as_nan(numbers.astype(kind))
        return gaps_as_nan(numbers) % 256.0**kind.itemsize if unsigned else gaps_as_nan(numbers)

    values = like_stored(stored)
    fills = [attributes.numbers(name) for name in ("_FillValue", "missing_value")]
    if not fills[0].size and not unsigned:
        fills[0] = np.array([_DEFAULT_FILLS.get(kind.str[1:], math.nan)])
    values[np.isin(values, like_stored(np.concatenate(fills)))] = np.nan
    for name, end, is_beyond in (("valid_min", 0, np.less), ("valid_max", 1, np.greater)):
        limit = attributes.numbers(name)
        limit = limit[:1] if limit.size else attributes.numbers("valid_range")[end : end + 1]
        # CF gives limits in the stored type. Those of another kind mean unpacked values: skip them.
        if check_range and limit.size and (limit.dtype.kind == "f") == (kind.kind == "f"):
            values[is_beyond(values, like_stored(limit))] = np.nan
    scale, offset = attributes.numbers("scale_factor"), attributes.numbers("add_offset")
    with np.errstate(all="ignore"):
        values *= scale[0] if scale.size else 1
        values += offset[0] if offset.size else 0
    return gaps_as_nan(values)
