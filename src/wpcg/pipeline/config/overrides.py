"""Quotes what users type, since Hydra's grammar refuses bare accents, brackets, ``=`` and ``~``."""

import os
import re
from itertools import accumulate

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from wpcg.core.errors import InputError
from wpcg.pipeline.config.credentials import hide
from wpcg.pipeline.config.size import check

# Keys whose values are names. YAML and Hydra would read `No` as false, `010` as 8, `1.10` as 1.1.
NAMES = (
    *("target", "positive", "columns", "drop", "categorical", "offset", "exposure", "weights"),
    *("trials", "na_values", "sheet", "predict_sheet"),
)
PATHS = ("data", "file", "predict", "output_dir")
_TEXT_KEYS = {f"problem.{key}" for key in (*NAMES, *PATHS)}
_TEXT_KEYS |= {"output_dir", "tracking.experiment", "hydra.run.dir", "hydra.sweep.dir"}
_WORD = re.compile(r"""'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|[^\s,\[\]](?:[^,\[\]]*[^\s,\[\]])?""")


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def literal(text: str) -> str:
    """A value that stays this text: no number, list, sweep or interpolation."""
    return quote(re.sub(r"(\\*)\$\{", r"\1\1\\${", text))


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
    levels = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", value))
    check(f"The override {key[:60]}", value.count(","), key.count(".") + max(levels, default=0))
    if key.lstrip("+") == "tracking.uri" and value != "null":
        return f"{key}={quote(hide(_unquoted(value)))}"
    if key.lstrip("+") == "tracking":  # as in tracking={uri:'...'}
        return re.sub(r"[\w+]+://[^'\"]+(?=['\"])", lambda uri: hide(uri[0]), override)
    # A comma in the name of a file or folder makes no sweep.
    if "," in value and _is_path(value):
        return f"{key}={_text(value)}"
    name = key.lstrip("+")
    if name == "problem.formula" and value != "null" and not value.startswith(("'", '"', "${")):
        formulas = _outside_brackets(value) if multirun else [value]
        return f"{key}={','.join(map(literal, formulas))}"
    if name == "problem":  # as in problem={drop:[1.10]}
        entry = rf"([{{,]\s*(?:{'|'.join(NAMES)})\s*:)(\s*\[[^\]]*\]|[^,}}]*)"
        value = re.sub(entry, lambda found: found[1] + _as_typed(found[2]), value)
    if not _parses(value):
        if value.startswith("[") and value.endswith("]") and not re.search(r"\]\s*,", value):
            value = f"[{_each(value[1:-1])}]"
        else:
            value = _each(value) if multirun else _text(value)
    if not _parses(value):  # a lone comma, for one
        value = _text(override.partition("=")[2])
    numbers = name == "problem.weights" and value.startswith("[")  # no column's name is a list
    return f"{key}={_as_typed(value) if name in _TEXT_KEYS and not numbers else value}"


def is_sweep(override: str) -> bool:
    return bool(OverridesParser.create().parse_override(override).is_sweep_override())


def split(override: str) -> tuple[str, str]:
    """An override's key, and its value as a person would write it."""
    key, _, value = override.partition("=")
    return key.lstrip("+"), re.sub(r"\\([ ,:=()\[\]{}'])", r"\1", _unquoted(value))


def _as_typed(value: str) -> str:
    """Quotes each word that Hydra would read as a number or a truth value, and spell otherwise."""

    def keep(word: re.Match[str]) -> str:
        if not re.fullmatch(r"[\w.+-]+", word[0], re.ASCII):
            return word[0]
        read = OverridesParser.create().parse_override(f"key={word[0]}").value()
        return quote(word[0]) if read is not None and str(read) != word[0] else word[0]

    return value if re.match(r"\w+\(|\$\{", value) else _WORD.sub(keep, value)


def _outside_brackets(text: str) -> list[str]:
    """Split at the commas that lie in no bracket or quotes."""
    parts, depth = [""], 0
    for piece in re.findall(r"`[^`]*`|'[^']*'|\"[^\"]*\"|.", text, re.DOTALL):
        depth += (piece in ("(", "[")) - (piece in (")", "]"))
        if piece == "," and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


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
    except (HydraException, RecursionError):
        return False
    return True
