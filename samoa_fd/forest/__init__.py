"""Leaves along the Sierpinski curve, as flat arrays. No UFL and no physics. Private."""
