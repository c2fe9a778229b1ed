"""Fitting a smile to the listed options of each futures contract."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxasian._base.checks import Check, Numbers, enforce, inspectable, validity
from jaxasian._base.labels import Labelled, split
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.notices import warn
from jaxasian._base.pytree import assemble, evolve, is_traced, set_tags, tags_of
from jaxasian._calibration import robust_fit
from jaxasian._calibration.chain import lay_out, padded_expiries, quote_checks, read_vectors
from jaxasian._calibration.futures_objective import FuturesObjective
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._results.futures_fit import FuturesFit
from jaxasian._smiles.smile_curve import FailedCurve, SmileCurve

_WORRYING = 0.01
"""A larger chance of a negative price gets a warning, and not only a line in the report."""


@standard_modes()
@expecting_non_finite()
def fit_smiles(
    curve: FuturesCurve, contracts: Numbers, given: dict[str, Numbers], progress: bool | None
) -> FuturesFit:
    """Do the work of `FuturesCurve.fit_smiles`, whose other vectors are `given` by name."""
    named, axes = split("contracts", contracts)
    places = Labelled(curve.places(named), axes)
    with jax.ensure_compile_time_eval():
        quotes = read_vectors({"contracts": places} | given)
    fields = {x: getattr(curve, x) for x in FuturesCurve.__dataclass_fields__}
    plain, period = assemble(FuturesCurve, **fields), np.asarray(quotes.pop("contracts"), int)
    xp: Any = jnp if is_traced(plain) else np
    lives = xp.asarray(plain.lives)
    quotes |= {"expiries": lives[period], "forwards": xp.asarray(plain.prices)[period]}
    shifted = quotes | {x: quotes[x] + curve.displacement for x in ("strikes", "forwards")}
    checks = [*evolve(plain, implied_vols=0 * lives).checks(), *_alive(curve, lives, period)]
    enforce(checks := [*checks, *quote_checks(shifted)])

    plain = jax.tree.map(lambda x: padded_expiries(x) if np.ndim(x) else x, plain)
    lives = xp.where(lives > 0, lives, lives.max())  # No quote is on those that are replaced.
    chain = lay_out(lives, period, shifted, validity(checks), one_asset=False)
    found = robust_fit.fit(Partial(FuturesObjective.of, plain), chain, progress)

    cut = partial(robust_fit.first, len(curve.prices))
    fields |= {"implied_vols": cut(found.model.implied_vols), "smiles": cut(found.model.smiles)}
    why = found.explanation("fit_smiles")
    new = (
        assemble(FailedCurve, **fields, explanation=why) if why else assemble(SmileCurve, **fields)
    )
    fit = FuturesFit(set_tags(new, tags_of(curve)), contracts=period, **found.fields(quotes))
    if (
        not (why or is_traced(new))
        and (chances := np.asarray(fit.negative_chances)).max() > _WORRYING
    ):
        name = curve.name_of(int(chances.argmax()))
        warn(f"the quotes give {name} a chance of {chances.max():.1%} of a negative price")
    return fit


def _alive(curve: FuturesCurve, lives: Any, period: np.ndarray) -> list[Check]:
    """The conditions that the options on each quoted contract have yet to expire."""
    _, lives = inspectable(lives)
    remedy = "they have expired, so leave their quotes out"
    return [
        Check(lives[i] > 0, f"the expiry of the options on {curve.name_of(i)}", lives[i], remedy)
        for i in np.unique(period)
    ]
