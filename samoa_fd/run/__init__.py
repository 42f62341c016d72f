"""The command line, options, the plugin protocol and the time loop. Private."""
