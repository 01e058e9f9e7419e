"""``python -m cem_dolfinx.command``, the same as ``cem-dolfinx``."""

import sys

from cem_dolfinx.command import main

if __name__ == "__main__":
    sys.exit(main())
