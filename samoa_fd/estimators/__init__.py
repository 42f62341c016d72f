"""Error indicators and marking strategies, for any Firedrake mesh of triangles."""
