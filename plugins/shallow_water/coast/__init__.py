"""The bed and its motion, sources of water, regions and hazard maps."""
