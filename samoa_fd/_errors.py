"""The ways in which a run can fail or fall short."""


class InputError(ValueError):
    """The user's input cannot be used. The message names the cause and the mend."""


class SimulationError(RuntimeError):
    """A run has blown up, or cannot go on. The message says where and when, or why."""


class AccuracyWarning(UserWarning):
    """A run goes on, but misses a tolerance. The message says which limit is in the way."""
