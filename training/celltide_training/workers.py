"""The workers of a run under torchrun. A run without it is one worker, and these calls cost nothing."""

import gc
import os
from typing import Any, TypeVar

import torch
from torch import distributed, nn
from torch.distributed.rendezvous import rendezvous

T = TypeVar("T")


class Workers:
    def __init__(self) -> None:
        self.rank, self.count = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        attempt = int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0))
        self.restarted = attempt > 0
        self.device = torch.device("cpu")
        if torch.cuda.is_available():
            self.device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
            torch.cuda.set_device(self.device)
            torch.backends.cudnn.deterministic = True
        if self.count > 1:
            # torchrun keeps its store across a restart, where the last attempt's addresses would be found.
            store, _, _ = next(rendezvous("env://"))
            store = distributed.PrefixStore(f"attempt{attempt}", store)  # type: ignore[attr-defined]
            backend = "nccl" if self.device.type == "cuda" else "gloo"
            distributed.init_process_group(backend, store=store, rank=self.rank, world_size=self.count)

    def gather(self, value: T) -> list[T]:
        """Every worker's value."""
        values: list[Any] = [value] * self.count
        if self.count > 1:
            distributed.all_gather_object(values, value)
        return values

    def largest(self, *values: float) -> list[float]:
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
        """Until every worker has got here."""
        if self.count > 1:
            distributed.barrier()

    def close(self) -> None:
        if self.count > 1:
            # A DistributedDataParallel that lingers keeps gloo's threads alive, and one that then frees
            # a tensor while Python is exiting aborts the process.
            gc.collect()
            distributed.destroy_process_group()
