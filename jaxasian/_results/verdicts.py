"""Why a fit sets a quote aside, and why it fails. Results hold these numbers, which `jit` can."""

import enum


class Reason(enum.IntEnum):
    """Why a quote is left out of a fit."""

    KEPT = 0
    NO_WEIGHT = 1
    PLACEHOLDER = 2
    OUTLIER = 3
    TICK = 4
    CALENDAR = 5
    OUT_OF_REACH = 6
    UNREACHABLE = 7

    def label(self) -> str:
        """A word or two for a table, or nothing for a quote that is kept."""
        return _REASONS[self][0]

    def explanation(self) -> str:
        """What the label means."""
        return _REASONS[self][1]


class Failure(enum.IntEnum):
    """Why a fit cannot be used."""

    NONE = 0
    SOLVER = 1
    NO_QUOTES = 2
    CALENDAR = 3
    SCATTER = 4
    CORRELATION = 5
    LEVERAGE = 6

    def explanation(self) -> str:
        """The cause, and what to do about it."""
        return _FAILURES[self]


_REASONS = {
    Reason.KEPT: ("", ""),
    Reason.NO_WEIGHT: ("no weight", "its weight is 0"),
    Reason.PLACEHOLDER: ("placeholder", "at its volatility the option is worth nothing"),
    Reason.OUTLIER: ("stale", "it is far from what the other strikes imply"),
    Reason.TICK: ("one tick", "it is in a wing whose prices have stopped falling"),
    Reason.CALENDAR: ("stale expiry", "its expiry cannot be of one asset with the others"),
    Reason.OUT_OF_REACH: ("out of reach", "the model cannot come near it"),
    Reason.UNREACHABLE: ("unreachable", "the paths miss it by far more than their noise"),
}
_FAILURES = {
    Failure.NONE: "",
    Failure.SOLVER: "the solver did not converge; look for bad quotes among the largest misses",
    Failure.NO_QUOTES: (
        "no quote is usable, since at these volatilities the options are worth nothing; check "
        "that strikes and forwards are in the same units, and expiries in years"
    ),
    Failure.CALENDAR: (
        "these quotes cannot be one asset's, since the variance at the money falls far from some "
        "expiries to later ones; if each expiry is on a futures contract of its own, use Futures "
        "and fit_smiles, or give jaxasian fit a --market with those futures"
    ),
    Failure.SCATTER: (
        "these quotes cannot be one asset's, since many of those near the money contradict each "
        "other or the model; if they are on several assets, fit each by itself"
    ),
    Failure.CORRELATION: (
        "some quotes are out of reach of any correlation from none to perfect; check the weights, "
        "and that the assets' smiles are of the same day and reach as far into the wings"
    ),
    Failure.LEVERAGE: (
        "no leverage was found that gives back all of the smile; Heston's variance is too wild "
        "for it, so lower mixing"
    ),
}
