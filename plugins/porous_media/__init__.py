"""Incompressible two-phase flow of water and oil through porous rock.

`PorousMedia` is the simulation, and takes a `Rock`, `Fluids` and `Well`s. `PLUGIN` is the command
``samoa-fd porous_media``.
"""

from samoa_fd.toolkit import Layout, Well

from ._command import PLUGIN
from ._fluids import Fluids
from ._model import PorousMedia
from ._rock import Rock

__all__ = ["PLUGIN", "Fluids", "Layout", "PorousMedia", "Rock", "Well"]
