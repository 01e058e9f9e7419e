"""Runs the command ``cem-dolfinx`` as ``python -m cem_dolfinx.command``."""

import sys

from cem_dolfinx.command import main

if __name__ == "__main__":
    sys.exit(main())
