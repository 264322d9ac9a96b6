"""The entry point of the `hbsae` command."""

import gc

_LARGEST_REUSED = 31 << 20  # bytes, just under the most that the GNU C library adapts to


def main() -> None:
    # Importing the libraries makes a million objects and no garbage. Searching them would take a
    # fifth of a short run.
    gc.set_threshold(1_000_000)
    # Once it has freed a block, the allocator keeps smaller ones for reuse. Until then, it asks the
    # system afresh for the pages of every large temporary array.
    bytes(_LARGEST_REUSED)
    from hbsae.cli.main import app

    try:
        app(prog_name="hbsae")
    finally:
        gc.freeze()  # or the interpreter would search every object at exit


if __name__ == "__main__":
    main()
