"""`python -m jaxols`."""

import sys

from jaxols._cli import main

if __name__ == "__main__":
    sys.exit(main())
