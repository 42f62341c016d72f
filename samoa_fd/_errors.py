"""The two ways in which a run can fail."""


class InputError(ValueError):
    """The user's input cannot be used. The message names the cause and the mend."""


class SimulationError(RuntimeError):
    """A run has blown up. The message says where and when."""
