"""What a plugin may use besides `samoa_fd` itself. docs/plugins.md shows how."""

from samoa_fd.estimators._substitution import from_inside
from samoa_fd.forest._compiler import Library
from samoa_fd.forest._exchange import Exchange
from samoa_fd.forest._forest import MAX_LEVEL, Forest, Round
from samoa_fd.forest._team import Team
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
from samoa_fd.io._form_data import Datum, FormData, Span, with_time
from samoa_fd.io._pictures import Picture
from samoa_fd.io._records import Record
from samoa_fd.run._common import read_field, root_grid
from samoa_fd.run._options import Option, Settings, box, choice, field, flag, integer, number
from samoa_fd.run._simulation import Plugin, Simulation, State

__all__ = [
    "MAX_LEVEL",
    "Datum",
    "Exchange",
    "Field",
    "FieldLike",
    "Forest",
    "FormData",
    "Library",
    "Option",
    "Picture",
    "Plugin",
    "Record",
    "Round",
    "Settings",
    "Simulation",
    "Span",
    "State",
    "Team",
    "as_field",
    "bisect",
    "box",
    "choice",
    "field",
    "flag",
    "forest_of",
    "from_inside",
    "function_on",
    "integer",
    "number",
    "numbering_of",
    "read_field",
    "root_grid",
    "target_levels",
    "whole",
    "with_forest",
    "with_time",
]
