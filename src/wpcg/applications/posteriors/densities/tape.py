"""A function's torch operations, recorded at one point and replayed at many.

Replaying skips the Python of the function, of its distributions and of Pyro, and all arithmetic on
the data alone. A branch on a parameter stays on the tape as its ``bool()``, which ``torch.vmap``
refuses, so a tape is never used where it would be wrong.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

_SHAPE_ONLY = {  # these tell Python nothing of a tensor's values
    *("__get__", "size", "dim", "ndimension", "numel", "nelement", "__len__", "stride", "type"),
    *("is_floating_point", "is_complex", "is_contiguous", "result_type", "_is_view", "__hash__"),
    *("__repr__", "__format__"),
}


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    """``function`` of every leaf of nested lists, tuples and dicts."""
    if type(tree) in (list, tuple):
        return type(tree)([mapped(function, item) for item in tree])
    if type(tree) is dict:
        return {key: mapped(function, item) for key, item in tree.items()}
    return function(tree)


def tensors(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, list | tuple | dict):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from tensors(item)


@dataclass(frozen=True, eq=False)
class Call:
    """One operation. It ``writes`` if it changed its first argument."""

    function: Callable[..., Any]
    args: Any
    kwargs: dict[str, Any]
    out: Any
    writes: bool


class _Slot(int):
    """The place of a tensor that each replay computes anew."""


class Tape:
    """The calls that lead from ``inputs`` to ``output``.

    Attributes:
        largest: The most numbers in a tensor that it makes.
        numbers: The arithmetic in all of its steps, in passes over one number.
    """

    def __init__(self, calls: Sequence[Call], inputs: Sequence[Tensor], output: Tensor) -> None:
        # A tensor that is filled in place must be made anew, once for each point of a batch.
        filled = {_memory(next(tensors(call.args))) for call in calls if call.writes}
        varies, copies, live = {id(x) for x in inputs}, set(), []
        for call in calls:
            given, made = list(tensors((call.args, call.kwargs))), list(tensors(call.out))
            is_filled = any(_memory(x) in filled for x in made)
            if is_filled and _memory(made[0]) not in map(_memory, given):
                copies.add(call)
            if call in copies or any(id(x) in varies for x in given):
                varies.update(id(x) for x in made if not any(x is y for y in given))
                live.append(call)
        needed, kept = {id(output)}, []
        for call in reversed(live):
            made = list(tensors(call.out))
            escapes = not made and getattr(call.function, "__name__", "") not in _SHAPE_ONLY
            if call.writes or escapes or any(id(x) in needed for x in made):
                needed.update(id(x) for x in tensors((call.args, call.kwargs)))
                kept.append(call)
        slots = {id(x): _Slot(place) for place, x in enumerate(inputs)}

        def slot(leaf: Any) -> Any:
            if isinstance(leaf, Tensor) and id(leaf) in varies:
                return slots.setdefault(id(leaf), _Slot(len(slots)))
            return leaf.detach() if isinstance(leaf, Tensor) else leaf

        self._output, self._steps, later = slot(output), [], {id(output)}
        for call in kept:  # from the last, to find where each tensor can be let go
            used = {id(x): x for x in tensors((call.args, call.kwargs)) if id(x) in varies}
            spent = [slot(x) for key, x in used.items() if key not in later]
            later.update(used)
            inner = [arg for arg in call.args if not isinstance(arg, Tensor)]
            nested = any(id(x) in varies for x in tensors((inner, call.kwargs)))
            args, kwargs = mapped(slot, (tuple(call.args), call.kwargs))
            places = [slot(x) for x in tensors(call.out)]
            self._steps.append((call.function, args, kwargs, places, call in copies, nested, spent))
        self._steps.reverse()
        self._size = len(slots)
        sizes = [_size(call) for call in kept]
        self.largest = max((x.numel() for call in kept for x in tensors(call.out)), default=1)
        self.numbers = sum(sizes)

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, inputs: Sequence[Tensor], zero: Tensor | None) -> Tensor:
        """The output. Under ``torch.vmap``, ``zero`` is batched, and lends that to new tensors."""
        values: list[Any] = [*inputs, *[None] * (self._size - len(inputs))]

        def fetch(leaf: Any) -> Any:
            return values[leaf] if type(leaf) is _Slot else leaf

        for function, args, kwargs, places, copy, nested, spent in self._steps:
            if nested:
                out = function(*mapped(fetch, args), **mapped(fetch, kwargs))
            else:
                out = function(*[values[a] if type(a) is _Slot else a for a in args], **kwargs)
            made = (out,) if type(out) is Tensor else tensors(out)
            for place, x in zip(places, made, strict=False):
                if type(place) is _Slot:
                    values[place] = x + zero.to(x.dtype) if copy and zero is not None else x
            for place in spent:
                values[place] = None
        result: Tensor = fetch(self._output)
        return result


def _memory(x: Tensor) -> int:
    """Shared by a tensor and its views."""
    return int(x.untyped_storage()._cdata) if x.layout == torch.strided else id(x)


def _size(call: Call) -> float:
    """Products and factorisations do more than they write, but much faster."""
    made, given = list(tensors(call.out)), list(tensors(call.args))
    if not made or (given and _memory(made[0]) == _memory(given[0])):
        return 0
    name = getattr(call.function, "__name__", "")
    dense = any(word in name for word in ("mm", "mv", "matmul", "linear", "einsum", "linalg"))
    if dense and given:
        inner = given[0].shape[-1] if given[0].ndim else 1
        return made[0].numel() * (1 + inner / 10)
    return max(x.numel() for x in (*made, *given[:1]))
