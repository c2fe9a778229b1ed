"""The `jaxasian` command."""

import gc
import sys

import jax

from jaxasian._base import extras, interrupts, progress


def main() -> None:
    """Run the command line, if its extra is installed."""
    interrupts.exit_on_interrupt()
    try:
        extras.require("click", "cli")
    except ImportError as error:
        sys.exit(f"error: {error}")
    from jaxasian._cli.run import run

    # Imports and tracing make millions of lasting objects, which are not worth scanning for cycles.
    gc.freeze()
    gc.set_threshold(200_000)
    # Nobody reads the source lines of a command's programs, which take time to record.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    status = progress.while_showing(lambda: run(sys.argv[1:]))
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    main()
