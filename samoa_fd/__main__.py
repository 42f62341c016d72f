"""`python -m samoa_fd` is `samoa-fd`."""

import sys

from samoa_fd.cli._main import main

sys.exit(main())
