"""`SierpinskiGrid`: between a forest and Firedrake. Private."""
