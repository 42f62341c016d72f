"""`samoa-fd`, as far as it works without Firedrake."""

from __future__ import annotations

import sys

from samoa_fd._errors import InputError
from samoa_fd._requirements import require_firedrake


def main() -> int:
    """The exit status."""
    try:
        if sys.argv[1:2] == ["fetch"]:
            from samoa_fd.run._fetch import fetch

            fetch(sys.argv[2:])
            return 0
        require_firedrake()
    except (InputError, ModuleNotFoundError, OSError) as error:
        print(f"samoa-fd: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, OSError) else 2
    except KeyboardInterrupt:
        return 130

    from samoa_fd.run import _cli

    return _cli.main()
