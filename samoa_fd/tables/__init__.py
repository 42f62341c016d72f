"""Text files and tables, as people save them. Private."""
