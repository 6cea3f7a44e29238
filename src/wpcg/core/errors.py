"""Exceptions, warnings and argument checks. Imports nothing heavy, so the CLI can use it."""

import math
import sys
import warnings
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Bad input or config. The message names the cause and is shown without a traceback."""


class DivergenceError(ArithmeticError):
    """Raised inside an iteration that cannot go on; the run ends ``diverged`` with this reason."""


class WorkerError(RuntimeError):
    """A worker was lost. ``checkpoint`` is the run's last whole iteration, to resume from."""

    checkpoint: Any = None


class WpcgWarning(UserWarning):
    """Something that a user should know before trusting a result."""


class MeanFieldCaveat(str):
    """The text of a warning that holds only while mean field stands in for the posterior."""


def check_positive(name: str, value: object, *, zero: bool = False) -> None:
    """Refuse anything but a finite number above zero (or at zero, if ``zero``)."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and (number > 0 or (zero and number == 0))):
        kind = "zero or a positive number" if zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {value!r}.")


def check_count(name: str, value: object, *, least: int = 1, most: int | None = None) -> None:
    """Refuse anything but a whole number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {int(value):,}, above the limit of {most:,}.")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse anything but one of ``choices``."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")


def warn(message: str) -> None:
    """A ``WpcgWarning`` that points at the user's own line."""
    level = 2
    while sys._getframe(level - 1).f_globals.get("__name__", "").startswith("wpcg."):
        if sys._getframe(level - 1).f_back is None:
            break
        level += 1
    warnings.warn(message, WpcgWarning, stacklevel=level)
