"""Hyperbolic conservation laws, by limited discontinuous Galerkin on an adaptive grid.

`ConservationLaw` solves u_t + div f(u) = 0 for a scalar, and `ConservationSystem` solves
u_t + div f(u) = s(u) for a vector. `PLUGIN` is the command ``samoa-fd conservation_law``.
"""

from ._command import PLUGIN
from ._scalar import ConservationLaw
from ._system import ConservationSystem

__all__ = ["PLUGIN", "ConservationLaw", "ConservationSystem"]
