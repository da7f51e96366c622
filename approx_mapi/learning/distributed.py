"""Ranks on several devices or machines. A launcher or Lightning Fabric starts each as a copy of the same program."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, distributed

from approx_mapi.config.settings import Settings
from approx_mapi.errors import MapiError, describe
from approx_mapi.learning.ranks import Ranks

_SHELLS = ("interactive", "bash", "sh", "zsh", "fish", "csh", "tcsh", "ksh")
_FIRST_SPECIAL_STEP = 0xFFFFFFF0
"""SLURM's step ids for an allocation's shell and for a batch script start here."""
_LOST_PEER = re.compile(r"(closed|reset) by (remote )?peer|broken pipe|remote process exited", re.IGNORECASE)


def is_leader() -> bool:
    """Return whether this is rank 0. This reads the launcher's variables, so it works before the rendezvous."""
    names = ["SLURM_PROCID"] if _started_by_srun() else []
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        names += ["RANK", "LOCAL_RANK"]
    return all(os.environ.get(name, "0") == "0" for name in names)


def _started_by_srun() -> bool:
    """Return whether srun started this process as one of several tasks. A shell has SLURM's variables too."""
    is_task = (
        int(os.environ.get("SLURM_NTASKS", "1")) > 1
        and 0 <= int(os.environ.get("SLURM_STEP_ID", "-1")) < _FIRST_SPECIAL_STEP
        and "SLURM_PTY_PORT" not in os.environ
    )
    if is_task and (name := os.environ.get("SLURM_JOB_NAME")) in _SHELLS:
        if os.environ.get("SLURM_PROCID", "0") != "0":
            raise MapiError(f"srun: the tasks of a job named {name!r} count as shells, and do not meet: add --job-name")
        return False
    return is_task


def launched_layout() -> tuple[int, int] | None:
    """Return (processes per machine, machines) if torchrun or SLURM started the processes, and otherwise None."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        return local, int(os.environ["WORLD_SIZE"]) // local
    if not _started_by_srun():
        return None
    tasks, nodes = int(os.environ["SLURM_NTASKS"]), int(os.environ["SLURM_NNODES"])
    if tasks % nodes or "," in os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""):
        raise MapiError("srun: every node needs the same number of tasks: use --ntasks-per-node")
    return tasks // nodes, nodes


def is_distributed(settings: Settings) -> bool:
    devices, nodes = launched_layout() or (settings.devices, 1)
    return devices * nodes > 1


class DistributedRanks(Ranks):
    are_programs = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        devices, nodes = (launched := launched_layout()) or (settings.devices, 1)
        if self.device.type == "cuda" and devices > torch.cuda.device_count():
            raise MapiError(
                f"devices: {devices} were asked for, but torch sees {torch.cuda.device_count()} CUDA devices"
            )
        from lightning.fabric import Fabric  # imported late, because that takes seconds
        from lightning.fabric.plugins.environments import LightningEnvironment
        from lightning.fabric.strategies import DDPStrategy

        from approx_mapi.learning.rendezvous import PATIENCE, OnOneMachine

        if launched and _started_by_srun():  # Lightning requires this variable, which `srun -n` does not set
            os.environ["SLURM_NTASKS_PER_NODE"] = str(devices)
        for logger_name in ("lightning.fabric", "lightning.pytorch"):
            logging.getLogger(logger_name).setLevel(logging.WARNING)
        self._fabric = fabric = Fabric(
            accelerator=self.device.type,
            devices=[self.device.index] if self.device.index is not None and devices == 1 else devices,
            num_nodes=nodes,
            strategy=(DDPStrategy if launched else OnOneMachine)(timeout=PATIENCE),
            plugins=None if launched else LightningEnvironment(),
        )
        fabric.launch()
        self.rank, self.size, self.device = fabric.global_rank, fabric.world_size, fabric.device

    def _sum(self, values: Tensor) -> Tensor:
        total = values.to(self.device, copy=True)
        with _collective_errors():
            distributed.all_reduce(total)  # Fabric's all_reduce would wait at a barrier first
        return total

    def _broadcast(self, value: Any) -> Any:
        with _collective_errors():
            distributed.broadcast_object_list(box := [value], 0)
        return box[0]

    def _gather(self, value: Any) -> list[Any]:
        values = [value] * self.size if self.rank == 0 else None
        with _collective_errors():
            distributed.gather_object(value, values, 0)
        return values or []


@contextmanager
def _collective_errors() -> Iterator[None]:
    """Turn the failure of a collective operation into a `MapiError`."""
    try:
        yield
    except RuntimeError as error:
        if lost := _LOST_PEER.search(str(error)):
            raise MapiError(f"another process of this run has died ({lost[0]})") from error
        raise MapiError(f"an exchange between the processes of this run failed with {describe(error)}") from error
