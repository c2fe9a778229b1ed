"""What makes a correlation matrix valid, and the nearest one that is."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import linalg
from jaxasian._base.array_labels import attach
from jaxasian._base.assets import square
from jaxasian._base.checks import Check, Numbers, as_labelled, enforce, finite, inspectable
from jaxasian._base.labels import split
from jaxasian._base.modes import standard_modes

_SEMIDEFINITE = (
    "a correlation matrix must be positive semidefinite; "
    "jaxasian.nearest_correlation(matrix) gives the closest one that is"
)


def correlation_checks(name: str, value: Array, assets: int, *, matrix: bool) -> Iterator[Check]:
    """Yield the conditions on correlations, which may be stacked along any leading axes.

    Each is a whole `matrix`, or else one number that stands for every pair of the `assets`.
    """
    xp, value = inspectable(value)
    rounding = 8 * float(np.finfo(value.dtype).eps) + 1e-12
    yield Check(abs(value) <= 1 + rounding, name, value, "give a number from -1 to 1")
    if matrix:
        diagonal = xp.diagonal(value, axis1=-2, axis2=-1)
        unit = abs(diagonal - 1) <= rounding
        yield Check(unit, f"the diagonal of {name}", diagonal, "give 1, not a variance")
        mirrored = abs(value - xp.swapaxes(value, -1, -2)) <= rounding
        yield Check(mirrored, name, value, "its mirror image differs; give a symmetric matrix")
        smallest = (np.linalg.eigh if xp is np else linalg.eigh)(value)[0].min(axis=-1)
    else:
        smallest = 1 + (assets - 1) * value
    yield Check(
        smallest >= -assets * rounding,
        f"the smallest eigenvalue of {name}",
        smallest,
        _SEMIDEFINITE,
    )


@standard_modes()
def nearest_correlation(matrix: Numbers) -> Array:
    """Find the valid correlation matrix that is closest to `matrix` in the Frobenius norm.

    It uses Higham's (2002) alternating projections, runs in NumPy and cannot be traced. If `matrix`
    is labelled, a market that is given the result still matches it by those labels.

    Args:
        matrix: A square table of shape `(M, M)`.

    Examples:
        >>> import jaxasian as ja
        >>> print(f"{ja.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])[0, 1]:.4f}")
        0.7607
    """
    given = as_labelled("matrix", matrix, 2)
    enforce([finite("matrix", given.values)])
    given = square("matrix", given._replace(values=split("matrix", matrix).values))
    current = np.asarray(given.values, dtype=np.float64)
    if current.shape[0] != current.shape[1]:
        raise ValueError(f"matrix has shape {current.shape}: give a square matrix")
    current = (current + current.T) / 2
    correction = np.zeros_like(current)
    for _ in range(10_000):
        values, vectors = np.linalg.eigh(current - correction)
        projected = (vectors * np.maximum(values, 0)) @ vectors.T
        correction += projected - current
        previous, current = current, projected - np.diag(np.diag(projected) - 1)
        if max(np.abs(current - previous).max(), np.abs(current - projected).max()) < 1e-13:
            break
    scale = np.sqrt(np.diag(projected))
    result = np.clip((projected + projected.T) / (2 * np.outer(scale, scale)), -1, 1)
    np.fill_diagonal(result, 1.0)
    return attach(jnp.asarray(result), given.axes)
