"""The processes of one run, through Lightning Fabric."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor, nn

from approx_mapi.config.settings import Settings
from approx_mapi.core.hardware import has_fast_bf16, resolve_device
from approx_mapi.errors import MapiError, describe

T = TypeVar("T")


def is_leader() -> bool:
    """Whether this is rank 0. The launcher's variables tell before the processes have met."""
    several = any(int(os.environ.get(name, "1")) > 1 for name in ("WORLD_SIZE", "SLURM_NTASKS"))
    return not several or all(os.environ.get(name, "0") == "0" for name in ("RANK", "SLURM_PROCID", "LOCAL_RANK"))


def _launched_layout() -> tuple[int, int] | None:
    """Processes on each machine, and machines, if torchrun or SLURM has started them."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        return local, int(os.environ["WORLD_SIZE"]) // local
    if "SLURM_STEP_ID" in os.environ and int(os.environ.get("SLURM_NTASKS", "1")) > 1:
        nodes = int(os.environ["SLURM_NNODES"])
        return int(os.environ["SLURM_NTASKS"]) // nodes, nodes
    return None


class Ranks:
    """Launches the processes, and averages over them. With one process, all of it costs nothing."""

    def __init__(self, settings: Settings) -> None:
        device, launched = resolve_device(settings.device), _launched_layout()
        devices, nodes = launched or (settings.devices, 1)
        if device.type == "cuda" and devices > torch.cuda.device_count():
            raise MapiError(
                f"devices: {devices} were asked for, but torch sees {torch.cuda.device_count()} CUDA devices"
            )
        from lightning.fabric import Fabric  # takes seconds, which a bad setting should not wait for
        from lightning.fabric.plugins.environments import LightningEnvironment

        for chatty in ("lightning.fabric", "lightning.pytorch"):
            logging.getLogger(chatty).setLevel(logging.WARNING)
        bf16 = has_fast_bf16(device) if settings.precision == "auto" else settings.precision == "bf16"
        self.fabric = Fabric(
            accelerator=device.type,
            devices=[device.index] if device.index is not None and devices == 1 else devices,
            num_nodes=nodes,
            strategy="ddp" if devices * nodes > 1 else "auto",
            precision="bf16-mixed" if bf16 else "32-true",
            plugins=None if launched else LightningEnvironment(),
        )
        self.fabric.launch()
        self.rank, self.size, self.device = self.fabric.global_rank, self.fabric.world_size, self.fabric.device

    def share(self, total: int) -> int:
        """This process's part of `total`, which is the same on every rank."""
        return -(-total // self.size)

    def mean(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        with self._together():
            total = self.fabric.all_reduce(values.to(self.device), reduce_op="sum")
        assert isinstance(total, Tensor)
        return total / self.size

    def average(self, *numbers: float) -> list[float]:
        return self.mean(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

    def average_gradients(self, network: nn.Module) -> None:
        if self.size > 1:
            gradients = [parameter.grad for parameter in network.parameters() if parameter.grad is not None]
            averaged = self.mean(torch.cat([gradient.flatten() for gradient in gradients]))
            for gradient, part in zip(gradients, averaged.split([g.numel() for g in gradients]), strict=True):
                gradient.copy_(part.view_as(gradient))

    def leaders(self, value: T) -> T:
        """Rank 0's `value`."""
        with self._together():
            return self.fabric.broadcast(value)

    def everyones(self, value: T) -> list[T]:
        """Each rank's `value`, which must hold no tensor on a GPU."""
        values = [value] * self.size
        if self.size > 1:
            with self._together():
                torch.distributed.all_gather_object(values, value)
        return values

    @contextmanager
    def _together(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise MapiError(f"another process of this run has died ({describe(error)[:120]})") from None
