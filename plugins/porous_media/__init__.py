"""Incompressible flow of water and oil through rock."""

from samoa_fd.toolkit import Layout, Well

from ._command import PLUGIN
from ._fluids import Fluids
from ._model import PorousMedia
from ._rock import Rock

__all__ = ["PLUGIN", "Fluids", "Layout", "PorousMedia", "Rock", "Well"]
