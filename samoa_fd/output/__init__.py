"""Probes, ParaView files, pictures, maps and checkpoints. Private."""
