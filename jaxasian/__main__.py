"""The `jaxasian` command."""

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

    sys.exit(run(sys.argv[1:]))


if __name__ == "__main__":
    main()
