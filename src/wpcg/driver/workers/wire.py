"""Bytes between two ranks, over gloo. The group is wpcg's own, so a user's is left alone."""

import socket
from contextlib import AbstractContextManager
from datetime import timedelta

import numpy as np
import torch
import torch.distributed as dist

from wpcg.core.errors import WorkerError
from wpcg.driver.workers.launch import variable

MEETING = timedelta(minutes=5)  # for all ranks to start; a cold import of torch can take minutes
PATIENCE = timedelta(days=365)  # a step may take any time, and a dead rank closes its socket


def on_loopback() -> AbstractContextManager[None]:
    """A wire made inside it cannot be reached from another machine."""
    names = {name for _, name in socket.if_nameindex()}
    return variable("GLOO_SOCKET_IFNAME", "lo0" if "lo0" in names else "lo")


class Wire:
    """Connects when all ``size`` ranks have come to ``store``."""

    def __init__(self, store: "dist.Store", rank: int, size: int) -> None:
        try:
            self._group = dist.ProcessGroupGloo(store, rank, size, MEETING)
        except RuntimeError as error:
            raise WorkerError(f"The {size} workers could not connect: {error}") from error

    def send(self, rank: int, data: bytes) -> None:
        body = torch.from_numpy(np.frombuffer(data, np.uint8).copy())
        for tensor in (torch.tensor([len(data)], device="cpu"), body):
            self._pass("send", tensor, rank)

    def receive(self, rank: int) -> bytes:
        self._pass("recv", length := torch.zeros(1, dtype=torch.int64, device="cpu"), rank)
        self._pass("recv", body := torch.empty(int(length), dtype=torch.uint8, device="cpu"), rank)
        return body.numpy().tobytes()

    def _pass(self, way: str, tensor: torch.Tensor, rank: int) -> None:
        try:
            getattr(self._group, way)([tensor], rank, 0).wait(PATIENCE)
        except RuntimeError as error:
            raise WorkerError(f"Worker {rank} died, or its connection was lost.") from error
