"""Readers of faults, regions, Eclipse files and wells. Private."""
