"""What the command `fit` does for each model."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax
import numpy as np
from click.core import ParameterSource

import jaxasian as ja
from jaxasian._base import progress
from jaxasian._cli.options import require_writable
from jaxasian._files import path_fits
from jaxasian._files.heston import write_parameters
from jaxasian._files.quotes.known import Told
from jaxasian._files.readers import read_smiles
from jaxasian._files.smiles import smile_text, write_fit
from jaxasian._files.stored_tables import write_tables


class Request(NamedTuple):
    """The command's arguments, with those for `read_quotes` and those of a leverage by name."""

    model: str
    quotes: Path
    reading: dict[str, Any]
    choices: dict[str, Any]
    key: jax.Array
    stored: Path

    def line(self, key: str) -> str:
        """The line of a market file that names the stored fit."""
        return f'{key} = "{self.stored.as_posix()}"'


class Done(NamedTuple):
    """A fit, with any notes on its quotes, the way to store it, and advice on how to use that."""

    result: Any
    notes: Sequence[str]
    write: Callable[[Path], None]
    advice: str


def fit_model(request: Request) -> Done:
    """Read the files, and fit the model that is asked for."""
    if request.model == "local-correlation":
        return _local_correlation(request)
    if request.model == "leverage" and request.quotes.suffix.lower() == ".toml":
        return _leverage_of_market(request)
    quotes, model = ja.read_quotes(request.quotes, **request.reading), request.model
    progress.report("fitting")
    if model == "leverage":
        return _leverage_of_quotes(request, quotes)
    result = quotes.fit_heston() if model == "heston" else quotes.fit()
    name = request.reading["asset"] or "NAME"
    key, table = (name, model) if quotes.curve is None else ("smile", f"futures.{name}")
    write: Any = write_parameters if model == "heston" else write_fit
    advice = f"put {request.line(key)} under [market.{table}] in a market file"
    return Done(result, quotes.notes, partial(write, fit=result), advice)


def _local_correlation(request: Request) -> Done:
    reading = request.reading
    if reading["market"] is None:
        raise click.UsageError("an index needs --market, a file with its assets' smiles and index")
    _allow_only(reading, "market", "asset", "encoding", *Told._fields)
    models, smiles = read_smiles(reading["market"], reading["encoding"])
    require_writable(request.stored, *models.sources)
    told = Told.read(*(reading[name] for name in Told._fields))
    quotes = path_fits.index_quotes(models, request.quotes, told, reading["asset"])
    result = path_fits.correlation_on(models, smiles, quotes, key=request.key)
    advice = f"put {request.line('local_correlation')} under [market] in {reading['market']}"
    return Done(result, quotes.notes, partial(write_tables, market=result.market), advice)


def _leverage_of_market(request: Request) -> Done:
    _allow_only(request.reading, "encoding")
    models, smiles = read_smiles(request.quotes, request.reading["encoding"])
    result = path_fits.leverage_on(models, smiles, key=request.key, **request.choices)
    require_writable(request.stored, *models.sources)
    advice = f"put {request.line('leverage')} under [market], in place of heston"
    return Done(result, (), partial(write_tables, market=result.market), advice)


def _leverage_of_quotes(request: Request, quotes: ja.SmileQuotes) -> Done:
    """Fit a smile and Heston to one asset's quotes, and then the leverage between the two."""
    heston, smile = quotes.fit_heston(), quotes.fit()
    for name, part in ("a smile", smile), ("Heston's parameters", heston):
        if not part.converged:
            raise ValueError(f"the fit of {name} did not converge: {part.failure}")
    times, first = np.unique(quotes.expiries, return_index=True)
    forwards = np.asarray(quotes.forwards)[first]
    carry = ja.BlackScholes.from_forwards(forwards[0], times, forwards, vol=0.0)
    market = ja.LocalVolatility(carry.spot, smile.smile, dividend=carry.dividend)
    horizon, mixing = request.choices.get("horizon", times[-1]), request.choices.get("mixing", 1)
    result = ja.fit_leverage(market, heston.parameters, horizon, key=request.key, mixing=mixing)
    write = partial(write_tables, market=result.market, before=smile_text(smile))
    advice = f"put {request.line('smile')} and {request.line('leverage')} under [market]"
    return Done(result, quotes.notes, write, f"{advice} in a market file")


def _allow_only(reading: dict[str, Any], *names: str) -> None:
    context = click.get_current_context()
    for name in reading:
        if name not in names and context.get_parameter_source(name) != ParameterSource.DEFAULT:
            option = name.replace("_", "-")
            raise click.UsageError(f"--{option} does not apply: the market file says all of that")
