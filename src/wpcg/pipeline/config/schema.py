"""Checks a config node against the signature of the function or dataclass that it configures."""

import difflib
import inspect
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, Union

from wpcg.core.errors import InputError

_UNIONS = (Union, types.UnionType)
_WORDS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    Path: "a path",
    type(None): "null",
}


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
    if close := difflib.get_close_matches(key, known, 1, cutoff=0.75):
        return f"There is no key {key}. Did you mean {close[0]}?"
    return f"There is no key {key}." + (f" The keys are {', '.join(known)}." if known else "")


@cache
def _signature(
    target: Callable[..., Any],
) -> tuple[Mapping[str, inspect.Parameter], dict[str, Any]]:
    try:
        hints = typing.get_type_hints(target)
    except (NameError, TypeError):  # annotations that only a type checker can resolve
        hints = {}
    return inspect.signature(target).parameters, hints


def _checked(value: Any, kind: Any, key: str) -> Any:
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, Mapping):
        return kind(**arguments(kind, value, f"{key}."))
    try:
        return _convert(value, kind)
    except TypeError:
        raise InputError(f"{key} must be {_describe(kind)}, not {value!r}.") from None


def _convert(value: Any, kind: Any, loose: bool = True) -> Any:
    """Raises TypeError unless the value is of the kind or, if ``loose``, can be read as one."""
    origin, inner = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in _UNIONS:
        for attempt in (False, loose):
            for option in inner:
                try:
                    return _convert(value, option, attempt)
                except TypeError:
                    continue
    elif origin is Literal:
        if value in inner:
            return value
    elif origin in (list, Sequence, tuple):
        if isinstance(value, list):
            item = inner[0] if inner and origin is not tuple else Any
            return (tuple if origin is tuple else list)(_convert(v, item, loose) for v in value)
    elif origin in (dict, Mapping):
        if isinstance(value, dict):
            return {str(k): _convert(v, inner[1] if inner else Any) for k, v in value.items()}
    elif kind in (int, float) and loose and isinstance(value, str):  # quoted, or from oc.env
        with suppress(ValueError):
            return _convert(int(value) if value.isdecimal() else float(value), kind)
    elif kind is float and type(value) in (int, float):
        return float(value)
    elif kind is int and type(value) is float and value.is_integer():  # 1e5
        return int(value)
    elif kind in (str, Path) and (type(value) is str or (loose and isinstance(value, int | float))):
        return kind(str(value))  # a column may be called 2024 or TRUE
    elif kind is Any or type(value) is kind:
        return value
    elif isinstance(kind, type) and kind not in _WORDS:  # an object that a config cannot hold
        if isinstance(value, kind):
            return value
    elif kind not in _WORDS:
        return value
    raise TypeError


def _describe(kind: Any) -> str:
    origin, inner = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in _UNIONS:
        return " or ".join(dict.fromkeys(_describe(option) for option in inner))
    if origin is Literal:
        return f"one of {', '.join(map(str, inner))}"
    if origin in (list, Sequence, tuple):
        return "a list in brackets" + (f", each item {_describe(inner[0])}" if inner else "")
    if origin in (dict, Mapping) or is_dataclass(kind):
        return "a group of keys"
    return _WORDS.get(kind) or f"a {getattr(kind, '__name__', kind)}"
