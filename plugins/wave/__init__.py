"""The second-order wave equation, on a grid that follows the fronts."""

from ._command import PLUGIN
from ._model import Wave

__all__ = ["PLUGIN", "Wave"]
