"""The command line: parse, call, print.

Commands import the engine inside their bodies, so that `--help` needs neither NumPy nor Numba.
"""

from stream_valuer.cli.app import main

__all__ = ["main"]
