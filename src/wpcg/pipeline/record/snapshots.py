"""A snapshot as an .npz file: its arrays, and a JSON tree that says where each belongs."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wpcg.core.marginals import KINDS, Array, Marginal
from wpcg.core.snapshots import Snapshot
from wpcg.pipeline.record.files import DamagedError


def pack(snapshot: Snapshot) -> bytes:
    arrays: dict[str, Any] = {}
    tree = json.dumps(_encode(snapshot, arrays)).encode()
    stream = io.BytesIO()
    np.savez(stream, allow_pickle=False, tree=np.frombuffer(tree, np.uint8), **arrays)
    return stream.getvalue()


def read(path: Path) -> Snapshot:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            return dict(_decode(json.loads(arrays["tree"].tobytes()), arrays))
    except (OSError, zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise DamagedError(f"{path} is damaged ({type(error).__name__}: {error}).") from error


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    """A plain value stands for itself, and any other becomes [its kind, its content]."""
    match value:
        case dict():
            return ["dict", {key: _encode(item, arrays) for key, item in value.items()}]
        case list() | tuple():
            return [type(value).__name__, [_encode(item, arrays) for item in value]]
        case Marginal():
            return ["marginal", [value.kind, _encode(value.to_arrays(), arrays)]]
        case torch.Tensor():
            return ["tensor", _encode(value.numpy(), arrays)]
        case np.ndarray():
            arrays[key := str(len(arrays))] = value
            return ["array", key]
        case np.generic():  # unlike Python's numbers, it divides by zero
            return ["scalar", [value.dtype.name, value.item()]]
    return value


def _decode(tree: Any, arrays: Any) -> Any:
    match tree:
        case ["dict", items]:
            return {key: _decode(item, arrays) for key, item in items.items()}
        case ["list", items]:
            return [_decode(item, arrays) for item in items]
        case ["tuple", items]:
            return tuple(_decode(item, arrays) for item in items)
        case ["marginal", [kind, content]]:
            return KINDS[kind].from_arrays(_decode(content, arrays))
        case ["tensor", content]:
            return torch.tensor(_decode(content, arrays))
        case ["array", key]:
            return arrays[key]
        case ["scalar", [dtype, value]]:
            return np.dtype(dtype).type(value)
    return tree
