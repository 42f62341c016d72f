"""The shallow water equations with wetting and drying, by discontinuous Galerkin."""

from samoa_fd.toolkit import PointSource, Region, Subfault

from ._command import PLUGIN
from ._model import ShallowWater

__all__ = ["PLUGIN", "PointSource", "Region", "ShallowWater", "Subfault"]
