"""The command `opf` as a process of its own, which is free to tune the garbage collector."""

import gc
import sys

from opf.cli import main


def run() -> int:
    # Importing torch and Numba leaves 250,000 lasting objects, which each full collection walks in vain.
    gc.set_threshold(20_000)
    code = main()
    gc.freeze()  # spares the collections at exit too
    return code


if __name__ == "__main__":
    sys.exit(run())
