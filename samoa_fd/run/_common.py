"""The options that every plugin shares, and the grid that they describe."""

from __future__ import annotations

import math
from collections.abc import Collection

from firedrake import COMM_WORLD

from samoa_fd._errors import InputError
from samoa_fd.fields._fields import Field, as_field
from samoa_fd.forest._forest import MAX_LEVEL
from samoa_fd.grid._mesh_files import read_grid
from samoa_fd.grid._sierpinski import SierpinskiGrid, forest_of
from samoa_fd.parallel._exchange import Exchange
from samoa_fd.parallel._load import LoadEstimator
from samoa_fd.parallel._team import team_of
from samoa_fd.rasters._raster import Box
from samoa_fd.run._balancing import Balancing
from samoa_fd.run._options import (
    Option,
    Settings,
    box,
    choice,
    field,
    flag,
    integer,
    number,
    path,
    several,
)

_LEVEL = integer(0, MAX_LEVEL)
_CHOSEN = "the plugin chooses"

COMMON_OPTIONS = (
    Option("samoa_mesh", path, "A mesh file, whose triangles are the root cells"),
    Option(
        "samoa_box",
        box,
        "A rectangular domain x0,x1,y0,y1; its boundary ids are 1 west, 2 east, 3 south, 4 north",
        unit="m",
        absent="the main raster's extent",
    ),
    Option(
        "samoa_roots",
        several(integer(1), "nx,ny"),
        "The rectangle's blocks nx,ny, of two root cells each",
        absent="near-square blocks",
    ),
    Option(
        "samoa_min_level", _LEVEL, "Coarsest level, in bisections of a root cell", absent=_CHOSEN
    ),
    Option("samoa_max_level", _LEVEL, "Finest level, in bisections of a root cell", absent=_CHOSEN),
    Option("samoa_degree", integer(0), "Polynomial degree", absent=_CHOSEN),
    Option("samoa_end_time", number(0), "When to stop", unit="s"),
    Option("samoa_max_steps", integer(0), "Stop after this many steps"),
    Option(
        "samoa_adapt_every", integer(0), "Steps between adaptations; 0 is never", absent=_CHOSEN
    ),
    Option("samoa_probes", path, "A table name,x,y of the points for probes.csv"),
    Option(
        "samoa_probe_interval",
        number(positive=True),
        "Time between the rows of probes.csv",
        unit="s",
        absent="every step",
    ),
    Option("samoa_output_dir", path, "Where results go", absent="a new numbered folder"),
    Option(
        "samoa_output_interval",
        number(0),
        "Time between ParaView snapshots; 0 is no snapshots or pictures",
        unit="s",
        absent="the last only",
    ),
    Option(
        "samoa_animation_interval",
        number(positive=True),
        "Time between the frames of animation.gif",
        unit="s",
        absent="no animation",
    ),
    Option("samoa_overwrite", flag, "Replace earlier results in the output folder", "false"),
    Option(
        "samoa_checkpoint_interval",
        number(positive=True),
        "Time between checkpoints",
        unit="s",
        absent="at the end and on SIGTERM only",
    ),
    Option("samoa_restart", path, "Continue from the newest checkpoint in this output folder"),
    Option(
        "samoa_sync",
        choice(*Exchange.SYNCHRONISATIONS),
        "How ranks exchange ghost cells: staggered, concurrent or pipelined",
        Exchange.DEFAULT,
    ),
    Option(
        "samoa_balance_threshold",
        number(0),
        "Rebalance when a rank's load exceeds the mean by this fraction",
        str(Balancing.threshold),
    ),
    Option(
        "samoa_weights",
        field,
        "Field: the cost of a cell, for load balancing",
        absent="the plugin's costs",
    ),
    Option(
        "samoa_load",
        several(number(0), "cell,edge"),
        "The load per cell of cost 1, and per boundary edge of a rank's partition",
        "1,0",
    ),
)


def read_field(settings: Settings, name: str) -> Field:
    """The field that an option gives. All ranks call it together.

    Parameters
    ----------
    settings : Settings
        The options of the run.
    name : str
        The name, without its dash, of an option of the kind `field` that has a value.

    Returns
    -------
    Field
        The field, whose error messages name the option.

    Raises
    ------
    InputError
        On all ranks, if the formula is not valid or any rank cannot read the file.
    """
    with team_of(COMM_WORLD).together():
        result = as_field(settings[name], settings.label(name))
    return result


def read_sides(
    settings: Settings, prefix: str, grid: SierpinskiGrid, words: Collection[str] = ()
) -> dict[int, Field | str]:
    """The boundary data that the options `prefix<id>` give. All ranks call it together.

    Parameters
    ----------
    settings : Settings
        The options of the run.
    prefix : str
        The declared name without `<id>`, such as "sw_bc_".
    grid : SierpinskiGrid
        The grid, whose boundary must have each id that is given.
    words : collection of str, default ()
        Values that are kept as words and not read as fields, such as "wall".

    Returns
    -------
    dict of int to Field or str
        The field or the word for each boundary id whose option was given.

    Raises
    ------
    InputError
        If no part of the boundary has a given id, or a field cannot be read.
    """
    sides = {}
    for tag, name in settings.by_id(prefix).items():
        with settings.blaming(name):
            forest_of(grid).roots.boundary_edges_with(tag)
        sides[tag] = settings[name] if settings[name] in words else read_field(settings, name)
    return sides


def chosen_balancing(settings: Settings, grid: SierpinskiGrid) -> Balancing:
    """The load balancing that the options ask for."""
    weights = settings["samoa_weights"] and read_field(settings, "samoa_weights")
    with settings.blaming("samoa_load"):
        estimator = LoadEstimator(*settings["samoa_load"])
    return Balancing(
        threshold=settings["samoa_balance_threshold"],
        weights=weights and weights.over(forest_of(grid).roots),
        estimator=estimator,
    )


def root_grid(settings: Settings, extent: Box | None = None) -> SierpinskiGrid:
    """The unrefined grid that `-samoa_mesh`, or `-samoa_box` and `-samoa_roots`, describe.

    For a rectangle, the box and the numbers of blocks that were used are recorded in `settings`.

    Parameters
    ----------
    settings : Settings
        The options of the run.
    extent : tuple of float, default None
        The rectangle (x0, x1, y0, y1) in the grid's units to use if no option gives a domain, such
        as the extent of the plugin's main raster. With None, an option must give one.

    Returns
    -------
    SierpinskiGrid
        The grid of the root cells, at level 0.

    Raises
    ------
    InputError
        If there is no domain, there are two, or the mesh file cannot be read.
    """
    if settings["samoa_mesh"]:
        for other in ("samoa_box", "samoa_roots"):
            if settings[other]:
                raise settings.error(
                    other, "-samoa_mesh gives the root cells too; leave one of the two out"
                )
        with settings.blaming("samoa_mesh"):
            return read_grid(settings["samoa_mesh"])
    if not (rectangle := settings["samoa_box"] or extent):
        raise InputError("there is no domain; give -samoa_box x0,x1,y0,y1 or -samoa_mesh FILE")
    x0, x1, y0, y1 = settings["samoa_box"] = rectangle
    try:
        blocks = settings["samoa_roots"] or _near_square_blocks(x1 - x0, y1 - y0)
        nx, ny = settings["samoa_roots"] = blocks
        return SierpinskiGrid.rectangle(nx, ny, x1 - x0, y1 - y0, origin=(x0, y0))
    except InputError as error:
        raise InputError(f"-samoa_box and -samoa_roots: {error}") from None


def _near_square_blocks(width: float, height: float) -> tuple[int, int]:
    """The fewest blocks (nx, ny) whose width and height differ by about a tenth at most."""
    ratio = min(max(width / height, height / width), 2.0**20)
    across = next(n for n in range(1, 7) if abs(math.log(round(n * ratio) / (n * ratio))) < 0.1)
    along = round(across * ratio)
    return (along, across) if width >= height else (across, along)
