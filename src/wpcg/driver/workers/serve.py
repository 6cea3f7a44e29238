"""A rank other than 0. It keeps nothing but the problem, and steps what it is sent."""

import pickle
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from wpcg.core.errors import InputError
from wpcg.core.solver import Move, Update
from wpcg.core.state import State
from wpcg.core.threads import serial_blas
from wpcg.driver.iteration import Step
from wpcg.driver.workers.pickling import Codec
from wpcg.driver.workers.wire import Wire

# The first byte of a message says what it is: a problem, a share to step, or the end.
PROBLEM, SHARE, END = b"p", b"s", b"e"

Made = tuple[list[Update], bool]  # and whether random numbers were drawn


@dataclass(frozen=True)
class Share:
    """Some of a group's blocks, a move for each."""

    step: Step
    state: State
    moves: Sequence[Move]

    def make(self) -> Made:
        updates, drew = list[Update](), False
        for move in self.moves:
            before = move.generator.get_state()
            updates += self.step(self.state, move)
            drew |= not torch.equal(before, move.generator.get_state())
        return updates, drew

    def packed(self) -> tuple[Any, ...]:
        """Without caches, and with the settings of torch that decide the rounding.

        An incremental average goes along, since one built afresh would round differently.
        """
        average = self.state.average
        state = self.state.detached() if average.incremental else replace(self.state, _cache={})
        moves = [
            vars(move)
            | {"potential": None if move.potential is average else move.potential}
            | {"generator": move.generator.get_state().numpy()}
            for move in self.moves
        ]
        return self.step, state, moves, torch.get_num_threads(), torch.get_default_dtype()

    @classmethod
    def unpacked(
        cls, step: Step, state: State, moves: list[dict[str, Any]], threads: int, dtype: torch.dtype
    ) -> "Share":
        if threads != torch.get_num_threads():
            torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)
        for move in moves:
            move["potential"] = move["potential"] or state.average
            move["generator"] = torch.Generator().set_state(torch.tensor(move["generator"]))
        return cls(step, state, [Move(**move) for move in moves])


@serial_blas()
def serve(wire: Wire) -> bytes:
    """Answer rank 0 until it ends, and return its last word."""
    codec, problem = None, b""
    while True:
        message = wire.receive(0)
        kind, body = message[:1], message[1:]
        if kind == END:
            return body
        if kind == PROBLEM:
            codec, problem = None, body
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")  # rank 0 has the user's filters
            try:
                codec = codec or _codec(problem)
                answer = codec.dumps(Share.unpacked(*codec.loads(body)).make())
            except (Exception, SystemExit) as error:
                answer = pickled_error(error, codec or Codec())
        said = [(str(w.message), w.category, w.filename, w.lineno) for w in caught]
        wire.send(0, (codec or Codec()).dumps((answer, said)))


def _codec(problem: bytes) -> Codec:
    try:
        return Codec(pickle.loads(problem))
    except Exception as error:
        raise InputError(
            f"A worker could not load the problem ({error}); set workers=1."
        ) from error


def pickled_error(error: BaseException, codec: Codec) -> bytes:
    """The error for another process to raise, with a note of where it arose."""
    trace = "".join(traceback.format_exception(error))
    if not isinstance(error, InputError):
        error.add_note(f"It was raised in another worker:\n{trace}")
    try:
        codec.loads(data := codec.dumps(error))
    except Exception:  # not every exception can be built again from its arguments
        return codec.dumps(RuntimeError(trace))
    return data
