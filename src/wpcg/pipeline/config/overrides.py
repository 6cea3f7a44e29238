"""Quotes what users type, since Hydra's grammar refuses bare accents, brackets, ``=`` and ``~``."""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from wpcg.core.errors import InputError
from wpcg.pipeline.config.credentials import hide


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def prepare(override: str, multirun: bool) -> str:
    """An override as Hydra must be given it to mean what its author meant."""
    key, equals, value = override.partition("=")
    if not equals:
        if key.startswith("~"):
            return key
        raise InputError(
            f"{hide(override)!r} is not of the form key=value. Put quotes around a value that "
            "has spaces."
        )
    if key.lstrip("+") == "tracking.uri" and value != "null":
        return f"{key}={quote(hide(_unquoted(value)))}"
    if key.lstrip("+") == "tracking":  # as in tracking={uri:'...'}
        return re.sub(r"[\w+]+://[^'\"]+(?=['\"])", lambda uri: hide(uri[0]), override)
    # A comma in the name of a file or folder makes no sweep.
    if "," in value and _is_path(value):
        return f"{key}={_text(value)}"
    if _parses(value):
        return override
    if value.startswith("[") and value.endswith("]") and not re.search(r"\]\s*,", value):
        return f"{key}=[{_each(value[1:-1])}]"
    return f"{key}={_each(value) if multirun else _text(value)}"


def is_sweep(override: str) -> bool:
    return bool(OverridesParser.create().parse_override(override).is_sweep_override())


def split(override: str) -> tuple[str, str]:
    """An override's key, and its value as a person would write it."""
    key, _, value = override.partition("=")
    return key.lstrip("+"), re.sub(r"\\([ ,:=()\[\]{}'])", r"\1", _unquoted(value))


def _each(values: str) -> str:
    parts = (part.strip() for part in values.split(","))
    return ",".join(part if _parses(part) else _text(part) for part in parts)


def _text(value: str) -> str:
    return quote(_expanded(value))


def _expanded(value: str) -> str:
    return os.path.expanduser(value) if value.startswith("~/") else value  # noqa: PTH111


def _is_path(value: str) -> bool:
    """Whether it exists, or lies in a folder whose name has the comma."""
    path = _expanded(value)
    folder = os.path.dirname(path)  # noqa: PTH120
    return os.path.exists(path) or ("," in folder and os.path.isdir(folder))  # noqa: PTH110, PTH112


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True
