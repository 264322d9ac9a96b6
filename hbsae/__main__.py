"""The entry point of the `hbsae` command."""

import gc


def main() -> None:
    # Importing the libraries makes millions of objects and no garbage. Searching them, then and
    # again at exit, would take a fifth of a short run.
    gc.set_threshold(200_000)
    from hbsae.cli.main import app

    try:
        app(prog_name="hbsae")
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
