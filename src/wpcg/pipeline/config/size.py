"""Refuses a config that is endless or huge once its aliases and references are followed."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeVar

import yaml

from wpcg.core.errors import InputError
from wpcg.core.limits import MAX_CONFIG_DEPTH, MAX_CONFIG_VALUES

Node = TypeVar("Node", bound=Hashable)
Keys = tuple[str, ...]
_REFERENCE = re.compile(
    r"(?<!\\)\$\{\s*(?:oc\.(?:select|dict\.values):\s*)?(\.*)([^\s${}:,]+)\s*[,}]"
)


def check(source: object, values: int, depth: int) -> None:
    if values > MAX_CONFIG_VALUES:
        raise InputError(
            f"{source} holds more than {MAX_CONFIG_VALUES:,} values, counting each that an "
            "alias, a reference or a defaults list repeats."
        )
    if depth > MAX_CONFIG_DEPTH:
        raise InputError(f"{source} nests more than {MAX_CONFIG_DEPTH} levels deep.")


def check_yaml(text: str | bytes, source: object) -> int:
    """The number of values in a document, from the parser's events: nothing is built."""
    count = 0
    anchors: dict[str | None, tuple[int, int]] = {}  # the values and the levels of each
    opened: list[tuple[str | None, int]] = []  # each open collection's anchor, and the count there
    reached = [0]  # the deepest level within each of them
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            reached.append(len(opened))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, start), deepest = opened.pop(), reached.pop()
            anchors[anchor] = count - start, deepest - len(opened)
            reached[-1] = max(reached[-1], deepest)
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = _weight(event.value), 0
            count += _weight(event.value)
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, _ in opened):
                raise InputError(f"{source}: the alias *{event.anchor} refers to itself.")
            values, levels = anchors.get(event.anchor, (0, 0))
            count, reached[-1] = count + values, max(reached[-1], len(opened) + levels)
        check(source, count, reached[-1])
    return count


def check_references(tree: dict[str, Any]) -> None:
    """The same for the ``${key}`` of a composed config, before they are resolved."""
    if "${" not in str(tree):
        return
    nodes = dict(_nodes((), tree))

    def parts(keys: Keys) -> tuple[int, list[Keys]]:
        value = nodes[keys]
        targets = [(*keys, str(key)) for key, _ in _items(value)]
        for dots, path in _REFERENCE.findall(value) if isinstance(value, str) else ():
            target = (*(keys[: -len(dots)] if dots else ()), *re.findall(r"[^.\[\]]+", path))
            # A path may lead through another reference. What is not here is Hydra's, or an error.
            while target and target not in nodes:
                target = target[:-1] if not _items(nodes.get(target[:-1])) else ()
            targets += [target] if target else []
        return _weight(value), targets

    root: Keys = ()
    check_graph(root, parts, lambda keys: ".".join(keys) or "The config")


def check_graph(
    root: Node, parts: Callable[[Node], tuple[int, Iterable[Node]]], name: Callable[[Node], object]
) -> None:
    """``parts`` gives the number of a node's own values, and the nodes that it takes in."""
    sizes: dict[Node, int] = {}

    def size(node: Node, above: tuple[Node, ...]) -> int:
        if node in above:
            raise InputError(f"{name(node)} refers to itself, through {name(above[-1])}.")
        if node not in sizes:
            check(name(root), 0, len(above))
            own, others = parts(node)
            sizes[node] = own + sum(size(other, (*above, node)) for other in others)
            check(name(node), sizes[node], 0)
        return sizes[node]

    size(root, ())


def _weight(value: Any) -> int:
    return 1 + len(value) // 100 if isinstance(value, str) else 1


def _items(value: Any) -> Any:
    if isinstance(value, dict):
        return value.items()
    return enumerate(value) if isinstance(value, list) else ()


def _nodes(keys: Keys, value: Any) -> Iterator[tuple[Keys, Any]]:
    yield keys, value
    for key, inner in _items(value):
        yield from _nodes((*keys, str(key)), inner)
