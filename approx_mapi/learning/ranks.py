"""The processes of one run. Lightning Fabric starts them, if there are several."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn

from approx_mapi.config.settings import Settings
from approx_mapi.core.copies import moved
from approx_mapi.core.hardware import has_fast_bf16, resolve_device
from approx_mapi.errors import MapiError, describe

T = TypeVar("T")

_SHELLS = ("interactive", "bash", "sh", "zsh", "fish", "csh", "tcsh", "ksh")
_FIRST_SPECIAL_STEP = 0xFFFFFFF0
"""SLURM numbers the shell of an allocation and a batch script from here."""
_LOST_PEER = re.compile(r"(closed|reset) by (remote )?peer|broken pipe|remote process exited", re.IGNORECASE)


def is_leader() -> bool:
    """Whether this is rank 0. The launcher's variables tell before the processes have met."""
    names = ["SLURM_PROCID"] if _started_by_srun() else []
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        names += ["RANK", "LOCAL_RANK"]
    return all(os.environ.get(name, "0") == "0" for name in names)


def _started_by_srun() -> bool:
    """A shell in an allocation has SLURM's variables too, but is only one of its tasks."""
    return (
        int(os.environ.get("SLURM_NTASKS", "1")) > 1
        and 0 <= int(os.environ.get("SLURM_STEP_ID", "-1")) < _FIRST_SPECIAL_STEP
        and os.environ.get("SLURM_JOB_NAME") not in _SHELLS
        and "SLURM_PTY_PORT" not in os.environ
    )


def _launched_layout() -> tuple[int, int] | None:
    """Processes on each machine, and machines, if torchrun or SLURM has started them."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        return local, int(os.environ["WORLD_SIZE"]) // local
    if _started_by_srun():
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
        self._bf16 = has_fast_bf16(device) if settings.precision == "auto" else settings.precision == "bf16"
        self.rank, self.size, self.device = 0, 1, device
        if devices * nodes > 1:
            self._launch(devices, nodes, by_others=launched is not None)

    def _launch(self, devices: int, nodes: int, by_others: bool) -> None:
        from lightning.fabric import Fabric  # takes seconds
        from lightning.fabric.plugins.environments import LightningEnvironment

        for chatty in ("lightning.fabric", "lightning.pytorch"):
            logging.getLogger(chatty).setLevel(logging.WARNING)
        self._fabric = fabric = Fabric(
            accelerator=self.device.type,
            devices=[self.device.index] if self.device.index is not None and devices == 1 else devices,
            num_nodes=nodes,
            strategy="ddp",
            plugins=None if by_others else LightningEnvironment(),
        )
        fabric.launch()
        self.rank, self.size, self.device = fabric.global_rank, fabric.world_size, fabric.device

    def use_fp32(self) -> None:
        self._bf16 = False

    def autocast(self) -> AbstractContextManager[Any]:
        """Lowers the precision of a network's arithmetic, if the run's `precision` says so."""
        return torch.autocast(self.device.type, torch.bfloat16) if self._bf16 else nullcontext()

    def share(self, total: int) -> int:
        """This process's part of `total`, which is the same on every rank."""
        return -(-total // self.size)

    def mean(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        total = values.detach().to(self.device, copy=True)
        with _together():
            distributed.all_reduce(total)  # Fabric's own would wait at a barrier first
        return total / self.size

    def average(self, *numbers: float) -> list[float]:
        return self.mean(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

    def average_gradients(self, network: nn.Module) -> None:
        if self.size > 1:
            gradients = [parameter.grad for parameter in network.parameters() if parameter.grad is not None]
            averaged = self.mean(torch.cat([gradient.flatten() for gradient in gradients]))
            for gradient, part in zip(gradients, averaged.split([g.numel() for g in gradients]), strict=True):
                gradient.copy_(part.view_as(gradient))

    def barrier(self) -> None:
        """Wait until every rank has come this far."""
        self.average(0.0)

    # Values travel with their tensors on the CPU: a pickled GPU tensor would land on its sender's device.

    def leaders(self, value: T) -> T:
        """Rank 0's `value`."""
        if self.size == 1:
            return value
        box = [moved(value, "cpu") if self.rank == 0 else None]
        with _together():
            distributed.broadcast_object_list(box, 0)
        return box[0]  # type: ignore[return-value]

    def everyones(self, value: T) -> list[T]:
        """Each rank's `value`."""
        values = [moved(value, "cpu")] * self.size
        if self.size > 1:
            with _together():
                distributed.all_gather_object(values, values[0])
        return values

    def gathered(self, value: T) -> list[T]:
        """On rank 0, each rank's `value`. The others get an empty list."""
        own = moved(value, "cpu")
        values = [own] * self.size if self.rank == 0 else None
        if self.size > 1:
            with _together():
                distributed.gather_object(own, values, 0)
        return values or []


@contextmanager
def _together() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if lost := _LOST_PEER.search(str(error)):
            raise MapiError(f"another process of this run has died ({lost[0]})") from error
        raise MapiError(f"an exchange between the processes of this run failed with {describe(error)}") from error
