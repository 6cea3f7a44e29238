"""How long work other than WPCG's iteration, such as chains and flows, survives its process.

The work offers a snapshot wherever its state is whole, and asks for one when it starts. A snapshot
is a tree of dicts, lists and tuples, whose leaves are plain values, arrays, tensors and marginals.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Snapshot = dict[str, Any]


class Snapshots:
    """A store of snapshots by name. This one, which serves outside a run, keeps none."""

    def load(self, name: str) -> Snapshot | None:
        """What an earlier attempt at the same work saved last."""
        return None

    def save(self, name: str, snapshot: Snapshot) -> None:
        """Copy it at once, since the work may go on to change its arrays."""

    def offer(self, name: str, make: Callable[[], Snapshot]) -> None:
        """``save`` if one is due. It may raise KeyboardInterrupt, to stop the work here."""

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Snapshots] = ContextVar("snapshots")


def current() -> Snapshots:
    return _current.get(Snapshots())


def attributes(owner: object, *names: str) -> Snapshot:
    """``vars(owner).update`` puts them back."""
    return {name: getattr(owner, name) for name in names}
