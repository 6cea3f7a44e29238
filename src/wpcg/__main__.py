"""``python -m wpcg`` is the ``wpcg`` command."""

import sys

from wpcg.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
