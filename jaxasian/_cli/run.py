"""The process around the commands: precision, the compilation cache, and one-line errors."""

import contextlib
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import click
import jax

from jaxasian._cli.commands import commands
from jaxasian._cli.output import complain


def run(arguments: Sequence[str]) -> int:
    """The exit status: 0, 1 for failed trades or estimators that disagree, or 2 for an error."""
    _cache_compilations()
    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        try:
            return int(commands.main(arguments, "jaxasian", standalone_mode=False) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
        except click.ClickException as error:
            complain("error", error.format_message())
        except click.Abort:
            complain("error", "interrupted")
            return 130
        except (ValueError, OSError, ImportError) as error:
            complain("error", error)
        except Exception as error:
            complain("error", f"{type(error).__name__}: {error}")
    return 2


def _cache_compilations() -> None:
    """Keep compiled programs between runs, unless there is nowhere to write them."""
    with contextlib.suppress(OSError, RuntimeError):
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxasian")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
