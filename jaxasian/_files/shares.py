"""Shares of a note's initial levels or of its notional, which term sheets write as percentages."""

from typing import Any

from jaxasian._files.document import Section

_LEVELS = 0.05, 5.0
"""A level outside these shares of its initial one has lost or gained a percent sign."""
_MOST_RATE = 0.25
"""A coupon or a step that is written as a larger plain number is a percentage without its sign."""


def read_level(section: Section, value: Any) -> float:
    """Read a level such as `"65%"` or 0.65, and refuse 65 and `"0.65%"`."""
    level = _read_share(section, value, _LEVELS[1])
    if 0 < level < _LEVELS[0] and "%" in str(value):
        raise ValueError(f'{value} is too low a level: perhaps you mean "{1e4 * level:g}%"')
    return level


def read_rate(section: Section, value: Any) -> float:
    """Read a coupon or a step such as `"2%"` or 0.02, and refuse 2."""
    return _read_share(section, value, _MOST_RATE)


def _read_share(section: Section, value: Any, most: float) -> float:
    share = section.number(value)
    if abs(share) > most and "%" not in str(value):
        remedy = f'write a percentage with its sign, as "{share:g}%"'
        raise ValueError(f"{share:g} would be {100 * share:,g}%: {remedy}")
    return share
