"""Readers of rasters, their nesting, and their means over triangles. Private."""
