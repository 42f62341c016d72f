"""What a plugin may use besides `samoa_fd` itself. docs/plugins.md shows how."""

from samoa_fd.forest._compiler import Library
from samoa_fd.forest._forest import MAX_LEVEL, Forest
from samoa_fd.forest._triangles import bisect
from samoa_fd.grid._sierpinski import (
    forest_of,
    function_on,
    numbering_of,
    target_levels,
    whole,
    with_forest,
)
from samoa_fd.io._fields import Field, FieldLike, as_field
from samoa_fd.io._pictures import Picture
from samoa_fd.run._common import root_grid
from samoa_fd.run._options import Option, Settings, box, choice, field, flag, number
from samoa_fd.run._simulation import Plugin, Simulation

__all__ = [
    "MAX_LEVEL",
    "Field",
    "FieldLike",
    "Forest",
    "Library",
    "Option",
    "Picture",
    "Plugin",
    "Settings",
    "Simulation",
    "as_field",
    "bisect",
    "box",
    "choice",
    "field",
    "flag",
    "forest_of",
    "function_on",
    "number",
    "numbering_of",
    "root_grid",
    "target_levels",
    "whole",
    "with_forest",
]
