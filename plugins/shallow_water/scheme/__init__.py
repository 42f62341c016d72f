"""The state, its boundaries, its time steps and the two engines."""
