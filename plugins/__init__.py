"""The bundled plugins. Each uses only `samoa_fd` and `samoa_fd.toolkit`."""

import samoa_fd.toolkit  # noqa: F401  (it says what to install if Firedrake is missing)
