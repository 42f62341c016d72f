"""Advection, diffusion and reaction, adaptive in space and time."""

from ._command import PLUGIN
from ._problem import Problem
from ._steady import SteadyADR
from ._transient import ADR

__all__ = ["ADR", "PLUGIN", "Problem", "SteadyADR"]
