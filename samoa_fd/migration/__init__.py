"""Fields, forms and problems from one grid to another."""
