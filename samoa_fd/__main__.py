"""`python -m samoa_fd` is `samoa-fd`."""

import sys

from samoa_fd.run._cli import main

sys.exit(main())
