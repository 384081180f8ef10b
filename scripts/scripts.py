"""Lets the files in this folder run by their paths, as well as with `python -m`.

Run by its path, a file finds this module in place of the package `scripts`. So this one stands in for it.
"""

import sys
from pathlib import Path

if __name__ == "scripts":
    __path__ = [str(Path(__file__).resolve().parents[0])]
    sys.path[0] = str(Path(__path__[0]).parent)
