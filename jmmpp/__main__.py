"""``python -m jmmpp``."""

import sys

from .fitting.cli import program

if __name__ == "__main__":
    sys.exit(program())
