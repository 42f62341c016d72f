"""What a plugin may use besides `samoa_fd` itself. docs/plugins.md shows how."""

import samoa_fd.estimators  # noqa: F401  (it checks Firedrake, before anything imports that)
from samoa_fd._checks import one_of, whole, within
from samoa_fd.adaptivity._controller import Controller, LevelRequest
from samoa_fd.adaptivity._levels import choose_levels, first_look, level_range, require_memory
from samoa_fd.dg._modes import ModalBasis, combine
from samoa_fd.dg._nodal import Nodal
from samoa_fd.dg._runge_kutta import ssp_stages
from samoa_fd.dg._transfer import transfer_modes
from samoa_fd.dg._vertex_bounds import VERTEX_BOUNDS, slope_factors
from samoa_fd.estimators._substitution import from_inside
from samoa_fd.fields._fields import Field, FieldLike, as_field, file_named
from samoa_fd.fields._forcing import Forcing
from samoa_fd.fields._form_data import Datum, FormData, Span, with_time
from samoa_fd.forest._forest import MAX_LEVEL, Forest, Round, level_for
from samoa_fd.forest._locate import Locator
from samoa_fd.forest._overlap import Overlap
from samoa_fd.forest._rings import spread_over_rings
from samoa_fd.forest._triangles import barycentric, bisect
from samoa_fd.geoscience._faults import EARTH_RADIUS, Subfault, fault_field
from samoa_fd.geoscience._point_sources import PointSource, read_point_sources
from samoa_fd.geoscience._properties import Blocks, Layout, read_blocks
from samoa_fd.geoscience._regions import Region, read_regions
from samoa_fd.geoscience._sections import read_sections
from samoa_fd.geoscience._wells import Well, read_wells
from samoa_fd.grid._sierpinski import (
    forest_of,
    function_on,
    numbering_of,
    target_levels,
    with_forest,
)
from samoa_fd.migration._transfer import migrate_coefficients
from samoa_fd.output._maps import Map
from samoa_fd.output._pictures import Picture
from samoa_fd.output._records import Record
from samoa_fd.output._series import Series
from samoa_fd.parallel._compiler import Library
from samoa_fd.parallel._exchange import Exchange
from samoa_fd.parallel._team import Team, team_of
from samoa_fd.rasters._features import Features, read_features
from samoa_fd.rasters._geotiff import check_crs
from samoa_fd.run._common import read_field, read_sides, root_grid
from samoa_fd.run._functions import FunctionSimulation
from samoa_fd.run._options import (
    Option,
    Settings,
    box,
    choice,
    field,
    field_or,
    flag,
    integer,
    number,
    path,
    several,
)
from samoa_fd.run._simulation import Plugin, Simulation, State

__all__ = [
    "EARTH_RADIUS",
    "MAX_LEVEL",
    "VERTEX_BOUNDS",
    "Blocks",
    "Controller",
    "Datum",
    "Exchange",
    "Features",
    "Field",
    "FieldLike",
    "Forcing",
    "Forest",
    "FormData",
    "FunctionSimulation",
    "Layout",
    "LevelRequest",
    "Library",
    "Locator",
    "Map",
    "ModalBasis",
    "Nodal",
    "Option",
    "Overlap",
    "Picture",
    "Plugin",
    "PointSource",
    "Record",
    "Region",
    "Round",
    "Series",
    "Settings",
    "Simulation",
    "Span",
    "State",
    "Subfault",
    "Team",
    "Well",
    "as_field",
    "barycentric",
    "bisect",
    "box",
    "check_crs",
    "choice",
    "choose_levels",
    "combine",
    "fault_field",
    "field",
    "field_or",
    "file_named",
    "first_look",
    "flag",
    "forest_of",
    "from_inside",
    "function_on",
    "integer",
    "level_for",
    "level_range",
    "migrate_coefficients",
    "number",
    "numbering_of",
    "one_of",
    "path",
    "read_blocks",
    "read_features",
    "read_field",
    "read_point_sources",
    "read_regions",
    "read_sections",
    "read_sides",
    "read_wells",
    "require_memory",
    "root_grid",
    "several",
    "slope_factors",
    "spread_over_rings",
    "ssp_stages",
    "target_levels",
    "team_of",
    "transfer_modes",
    "whole",
    "with_forest",
    "with_time",
    "within",
]
