"""The exceptions and the warning of samoa-fd."""


class InputError(ValueError):
    """An argument, option or file cannot be used. The message says why, and what to change."""


class SimulationError(RuntimeError):
    """A run has become unstable or cannot continue. The message says where and when, or why."""


class AccuracyWarning(UserWarning):
    """A run continues, but misses a tolerance. The message names the limit that prevents it."""
