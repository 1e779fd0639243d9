"""`python -m pfm_lightning`."""

import sys

from pfm_lightning.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
