"""The one exception that micmap raises on purpose, and the commonest check that raises it."""

from collections.abc import Collection
from numbers import Integral


class InputError(ValueError):
    """Input that cannot be used. The message is one line: the file or argument, and the cause."""


def require_choice(argument: str, value: object, allowed: Collection[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{argument} must be one of {', '.join(allowed)}, not {value!r}")


def require_seed(seed: object) -> None:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}")
