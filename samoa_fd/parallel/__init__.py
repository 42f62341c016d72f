"""Ranks, the messages between them, and the compiler. Private."""
