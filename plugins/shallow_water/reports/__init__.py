"""What a flood model reports: gauges, discharge through sections, and run-up along a shore."""
