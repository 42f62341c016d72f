"""Readers of fields and tables, and writers of results. Private."""
