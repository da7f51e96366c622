"""How the processes of a run on several devices meet. Importing this takes seconds."""

import atexit
import os
import socket
from datetime import timedelta

from lightning.fabric.strategies import DDPStrategy
from torch import distributed

PATIENCE = timedelta(days=7)
"""The other ranks wait while rank 0 evaluates, however long that takes. One that has died is noticed at once."""
_MEETING_TIME = timedelta(minutes=30)
_LOOPBACK = "127.0.0.1"


class OnOneMachine(DDPStrategy):
    """By default, torch's store listens on every interface, and its backends on that of the host's name."""

    def setup_environment(self) -> None:
        if not distributed.is_initialized():
            self._meet()
        super().setup_environment()

    def _meet(self) -> None:
        assert self.cluster_environment is not None and self.accelerator is not None
        self.accelerator.setup_device(self.root_device)
        port, rank, size = self.cluster_environment.main_port, self.local_rank, self.num_processes
        listener = socket.create_server((_LOOPBACK, port)).detach() if rank == 0 else None
        store = distributed.TCPStore(_LOOPBACK, port, size, rank == 0, _MEETING_TIME, master_listen_fd=listener)
        for _, interface in socket.if_nameindex():
            if interface in ("lo", "lo0"):
                os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
                os.environ.setdefault("NCCL_SOCKET_IFNAME", interface)
        is_gpu = self.root_device.type == "cuda"
        distributed.init_process_group(
            "nccl" if is_gpu else "gloo",
            store=store,
            rank=rank,
            world_size=size,
            timeout=PATIENCE,
            device_id=self.root_device if is_gpu else None,
        )
        if is_gpu:  # NCCL warns of a group that is left open
            atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())
