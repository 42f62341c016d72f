"""Water that comes and goes at given rates: rain, infiltration, rivers, point sources, pumps."""
