"""The entry point of the `hbsae` command."""

import gc

from hbsae.cli.startup import prepare_process


def main() -> None:
    prepare_process()
    from hbsae.cli.main import app

    try:
        app(prog_name="hbsae")
    finally:
        gc.freeze()  # or the interpreter would search every object at exit


if __name__ == "__main__":
    main()
