"""The process around the commands: the compilation cache, and one-line errors."""

import contextlib
import os
import warnings
from collections.abc import Sequence

import click

from jaxasian import use_cache
from jaxasian._base import interrupts
from jaxasian._cli.commands import commands
from jaxasian._cli.output import complain


def run(arguments: Sequence[str]) -> int:
    """The exit status: 0, 1 for failed trades or estimators that disagree, or 2 for an error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        if os.environ.get("JAX_COMPILATION_CACHE_DIR") != "":  # An empty name turns the cache off.
            with contextlib.suppress(OSError, RuntimeError):  # There may be nowhere safe to write.
                use_cache()
        try:
            return int(commands.main(arguments, "jaxasian", standalone_mode=False) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
        except click.ClickException as error:
            complain("error", error.format_message())
        except click.Abort:
            complain("error", "interrupted")
            return interrupts.INTERRUPTED
        except (ValueError, OSError, ImportError) as error:
            complain("error", error)
        except Exception as error:
            complain("error", f"{type(error).__name__}: {error}")
    return 2
