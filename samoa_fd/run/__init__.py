"""Options, the plugin protocol, the one time loop and restarts. Private."""
