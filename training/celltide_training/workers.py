"""The workers of a run under torchrun. A run without it is one worker, and these calls cost nothing."""

import gc
import os
import platform
import re
import time
from typing import Any, TypeVar

import torch
from torch import distributed, nn
from torch.distributed.rendezvous import rendezvous

from celltide.errors import CelltideError, quoted

T = TypeVar("T")

_POLL_SECONDS = 0.02


def _device(wanted: str) -> torch.device:
    """The device that --device names. Unless it gives an index, workers take this machine's GPUs in turn."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", wanted):
        raise CelltideError(f"--device is auto, cpu, cuda or one such as cuda:1; not {quoted(wanted)}.")
    if wanted == "cpu":
        return torch.device("cpu")
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if wanted == "auto" and not gpus:
        return torch.device("cpu")
    _, _, given_index = wanted.partition(":")
    local_rank = int(os.environ.get("LOCAL_RANK", 0))
    index = int(given_index) if given_index else local_rank % max(gpus, 1)
    if index >= gpus:
        raise CelltideError(f"--device {wanted}: PyTorch sees {gpus} GPUs here. Use --device cpu.")
    return torch.device("cuda", index)


def agree_on_attempt(store: Any, rank: int, count: int) -> int:
    """A number that is new with each restart, and the same on every worker.

    torchrun keeps its store across a restart, and each machine counts its own restarts. So each worker leaves a
    ticket that was never drawn before, and the first worker answers the tickets until all have been taken up.
    """
    if rank > 0:
        ticket = store.add("tickets", 1)
        store.set(f"ticket of {rank}", str(ticket))
        attempt = int(store.get(f"answer to {ticket}"))
        store.add(f"joined {attempt}", 1)
        return attempt
    attempt = store.add("attempts", 1)
    deadline = time.monotonic() + store.timeout.total_seconds()
    while store.add(f"joined {attempt}", 0) < count - 1:
        if time.monotonic() > deadline:
            raise CelltideError("the other workers did not join.")
        for other in range(1, count):
            ticket = int(store.get(f"ticket of {other}"))
            store.set(f"answer to {ticket}", str(attempt))
        time.sleep(_POLL_SECONDS)
    return attempt


class Workers:
    """This process among `count` workers. Every worker must call the same methods in the same order."""

    def __init__(self, device: str = "auto") -> None:
        self.rank = int(os.environ.get("RANK", 0))
        self.count = int(os.environ.get("WORLD_SIZE", 1))
        self.restarted = int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)) > 0
        self.device = _device(device)
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
            torch.backends.cudnn.deterministic = True
        if self.count > 1:
            self._join_the_others()

    def _join_the_others(self) -> None:
        store, _, _ = next(rendezvous("env://"))
        attempt = agree_on_attempt(store, self.rank, self.count)
        if attempt > 1:
            self.restarted = True
        # The prefix hides the keys that earlier attempts left behind.
        store = distributed.PrefixStore(f"attempt{attempt}", store)  # type: ignore[attr-defined]
        distributed.init_process_group(self._backend(store), store=store, rank=self.rank, world_size=self.count)

    def _backend(self, store: Any) -> str:
        """NCCL refuses two workers on one GPU. Gloo takes any mix of devices."""
        store.set(f"device of {self.rank}", f"{platform.node()} {self.device}")
        devices = {store.get(f"device of {rank}") for rank in range(self.count)}
        all_are_gpus = not any(device.endswith(b"cpu") for device in devices)
        return "nccl" if all_are_gpus and len(devices) == self.count else "gloo"

    def gather(self, value: T) -> list[T]:
        """Every worker's value, in the order of their ranks."""
        values: list[Any] = [value] * self.count
        if self.count > 1:
            distributed.all_gather_object(values, value)
        return values

    def largest(self, *values: float) -> list[float]:
        """For each value, the largest that any worker has."""
        if self.count == 1:
            return list(values)
        tensor = torch.tensor(values, dtype=torch.float64, device=self.device)
        distributed.all_reduce(tensor, distributed.ReduceOp.MAX)
        return tensor.tolist()

    def synchronised(self, module: nn.Module) -> nn.Module:
        """The module, with its gradients averaged over the workers."""
        if self.count == 1:
            return module
        return nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)

    def wait(self) -> None:
        """Waits until every worker has got here."""
        if self.count > 1:
            distributed.barrier()

    def close(self) -> None:
        if self.count > 1:
            # A DistributedDataParallel that lingers keeps gloo's threads alive, and one that then frees
            # a tensor while Python is exiting aborts the process.
            gc.collect()
            distributed.destroy_process_group()
