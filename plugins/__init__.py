"""The bundled plugins. Each uses only `samoa_fd` and `samoa_fd.toolkit`."""
