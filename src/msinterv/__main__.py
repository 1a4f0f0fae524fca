"""`python -m msinterv`."""

import sys

from msinterv.cli import main

if __name__ == "__main__":
    sys.exit(main())
