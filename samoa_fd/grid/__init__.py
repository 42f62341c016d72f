"""`SierpinskiGrid`, and the conversions between a forest and a Firedrake mesh. Private."""
