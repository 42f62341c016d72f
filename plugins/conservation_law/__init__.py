"""Conservation laws u_t + div f(u) = 0, scalar or systems. docs/conservation-laws.md has more."""

from ._command import PLUGIN
from ._scalar import ConservationLaw
from ._system import ConservationSystem

__all__ = ["PLUGIN", "ConservationLaw", "ConservationSystem"]
