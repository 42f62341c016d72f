"""The shallow water equations with wetting and drying, by discontinuous Galerkin."""

from samoa_fd.toolkit import Region, Subfault

from ._command import PLUGIN
from ._model import ShallowWater

__all__ = ["PLUGIN", "Region", "ShallowWater", "Subfault"]
