"""Checks a config node against the signature of the function or dataclass that it configures."""

import difflib
import inspect
import typing
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cache
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from wpcg.core.errors import InputError

SIMILARITY = 0.75  # of a mistyped key to a known one; any lower suggests unrelated keys
# What a value should have been, by the first word of pydantic's error code.
_EXPECTED = {"int": "a whole number", "float": "a number", "bool": "true or false"}
_EXPECTED |= {"string": "text", "path": "a path", "dict": "a group of keys", "missing": "given"}
_EXPECTED |= dict.fromkeys(("list", "tuple", "sequence"), "a list in brackets")


def arguments(target: Callable[..., Any], node: Mapping[str, Any], where: str) -> dict[str, Any]:
    """The node's values in the types that ``target`` declares; ``where`` prefixes key names."""
    parameters, hints = _signature(target)
    named = {n: p for n, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for key in node.keys() - named.keys():
            raise InputError(unknown_key(where + str(key), [where + name for name in named]))
    for name, parameter in named.items():
        if node.get(name) == "???" or (name not in node and parameter.default is parameter.empty):
            raise InputError(f"{where}{name} has no value: add {where}{name}=... to the command.")
    return {key: _checked(value, hints.get(key, Any), where + key) for key, value in node.items()}


def unknown_key(key: str, known: Iterable[str]) -> str:
    known = list(known)
    if close := difflib.get_close_matches(key, known, 1, SIMILARITY):
        return f"There is no key {key}. Did you mean {close[0]}?"
    return f"There is no key {key}." + (f" The keys are {', '.join(known)}." if known else "")


@cache
def _signature(target: Any) -> tuple[Mapping[str, inspect.Parameter], dict[str, Any]]:
    with suppress(NameError, TypeError):  # annotations that only a type checker can resolve
        return inspect.signature(target).parameters, typing.get_type_hints(target)
    return inspect.signature(target).parameters, {}


@cache
def _validator(kind: Any) -> Callable[..., Any]:
    config = ConfigDict(arbitrary_types_allowed=True, coerce_numbers_to_str=True)
    with suppress(Exception):  # a type that pydantic cannot check is left to its target
        return TypeAdapter(kind, config=config).validate_python
    return TypeAdapter(Any).validate_python


def _checked(value: Any, kind: Any, key: str) -> Any:
    if isinstance(kind, type) and is_dataclass(kind):
        if not isinstance(value, Mapping):
            raise InputError(f"{key} must be a group of keys, not {value!r}.")
        return kind(**arguments(kind, value, f"{key}."))
    validate = _validator(kind)
    try:  # pydantic would otherwise take true for 1
        return validate(value, strict=isinstance(value, bool))
    except ValidationError as error:
        with suppress(ValueError, TypeError):  # "1e5" from oc.env, or a column called TRUE
            return validate(float(value) if isinstance(value, str) else _as_text(value))
        expected = " or ".join(dict.fromkeys(map(_expected, error.errors())))
        raise InputError(f"{key} must be {expected}, not {value!r}.") from None


def _as_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, int | float) else value


def _expected(fault: Any) -> str:
    code = fault.get("ctx", {}).get("class", fault["type"]).lower().partition("_")[0]
    if code == "literal":
        return "one of " + fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "")
    words = _EXPECTED.get(code) or fault["msg"].removeprefix("Input should be ")
    in_list = any(isinstance(step, int) for step in fault["loc"])
    return f"a list in brackets, each item {words}" if in_list else words
