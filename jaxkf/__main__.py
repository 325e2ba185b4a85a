"""`python -m jaxkf` is the `jaxkf` command."""

import sys

from jaxkf.app.command.main import main

if __name__ == "__main__":
    sys.exit(main())
