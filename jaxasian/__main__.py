"""The `jaxasian` command."""

import gc
import sys

from jaxasian._base import extras


def main() -> None:
    """Run the command line, if its extra is installed."""
    try:
        for module in ("click", "rich"):
            extras.require(module, "cli")
    except ImportError as error:
        sys.exit(f"error: {error}")
    from jaxasian._cli.run import run

    # Imports and tracing make millions of lasting objects, which are not worth scanning for cycles.
    gc.freeze()
    gc.set_threshold(200_000)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    main()
