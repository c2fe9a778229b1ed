"""Working under the strict modes that a user can switch JAX into."""

import contextlib
from collections.abc import Iterator

import jax

_STANDARD = (
    (jax.numpy_rank_promotion, ("allow",)),
    (jax.numpy_dtype_promotion, ("standard",)),
    (jax.transfer_guard_host_to_device, (None, "allow")),
    (jax.transfer_guard_device_to_device, (None, "allow")),
    (jax.transfer_guard_device_to_host, (None, "allow")),
)


@contextlib.contextmanager
def standard_modes() -> Iterator[None]:
    """Use JAX's default rules of promotion and transfer, whatever the caller has chosen.

    The library broadcasts, multiplies by booleans and sends small constants to the device on
    purpose. The strict modes are there to check the user's code, which they go on doing outside
    this context. Every entry point is decorated with it, and so is every custom derivative rule,
    because JAX runs a rule after the function that it belongs to has returned.
    """
    if all(setting.value in usual for setting, usual in _STANDARD):  # This is far quicker.
        yield
        return
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield


@contextlib.contextmanager
def expecting_non_finite() -> Iterator[None]:
    """Suspend JAX's NaN and infinity checks, for code in which such values have a meaning."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield
