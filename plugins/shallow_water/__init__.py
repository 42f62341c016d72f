"""The shallow water equations with wetting and drying, by discontinuous Galerkin."""

from ._command import PLUGIN
from ._model import ShallowWater

__all__ = ["PLUGIN", "ShallowWater"]
