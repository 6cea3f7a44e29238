"""Messages as bytes. The problem is sent once, and later messages only refer to its parts."""

import dataclasses
import io
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.potential import Potential
from wpcg.core.problem import Problem

LASTING = (Problem, Block, Potential, Tensor, np.ndarray, FunctionType, type)


class _Pickler(cloudpickle.CloudPickler):
    def reducer_override(self, value: Any) -> Any:
        # A dataclass knows its fields by this marker, which cloudpickle before 3.0 would copy.
        if isinstance(value, dataclasses._FIELD_BASE):  # type: ignore[attr-defined]
            return getattr, (dataclasses, value.name)
        return super().reducer_override(value)


class Codec:
    """Pickles for two processes that each hold a copy of the ``common`` objects."""

    def __init__(self, common: Sequence[Any] = ()) -> None:
        self.common = common
        self._places = {id(value): place for place, value in enumerate(common)}

    @classmethod
    def of(cls, *roots: Any) -> tuple["Codec", bytes]:
        """A codec for what ``roots`` hold, and the pickle of its ``common`` objects."""
        found: dict[int, Any] = {}

        class Finder(_Pickler):
            def persistent_id(self, value: Any) -> None:
                if isinstance(value, LASTING):
                    found[id(value)] = value

        with _user_code_by_value():
            Finder(io.BytesIO()).dump(roots)
            common = list(found.values())
            return cls(common), cls().dumps(common)

    def dumps(self, message: Any) -> bytes:
        places, file = self._places, io.BytesIO()

        class Referring(_Pickler):
            def persistent_id(self, value: Any) -> int | None:
                return places.get(id(value))

        Referring(file).dump(message)
        return file.getvalue()

    def loads(self, data: bytes) -> Any:
        common = self.common

        class Resolving(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return common[place]

        return Resolving(io.BytesIO(data)).load()


@contextmanager
def _user_code_by_value() -> Iterator[None]:
    """Imported afresh, a user's module might have been edited, or might draw other data."""
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    registered, own = cloudpickle.list_registry_pickle_by_value(), []
    for name, module in list(sys.modules.items()):
        facts = getattr(module, "__dict__", {})  # a lazy module would load on ``getattr``
        file = facts.get("__file__")
        if not isinstance(file, str) or facts.get("__name__") != name or name in registered:
            continue
        library = file.startswith(installed) or name.partition(".")[0] in ("wpcg", "torch")
        if file.endswith(".py") and not library:
            own.append(module)
            cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
