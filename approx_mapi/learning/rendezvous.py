"""The rendezvous of the processes of a multi-device run. Importing this module takes seconds."""

import atexit
import os
import socket
from datetime import timedelta

from lightning.fabric.strategies import DDPStrategy
from torch import distributed

PATIENCE = timedelta(days=7)
"""The timeout of collectives. It is long because ranks wait while rank 0 evaluates. A dead rank is noticed at once."""
_RENDEZVOUS_TIMEOUT = timedelta(minutes=30)
_LOOPBACK = "127.0.0.1"


class OnOneMachine(DDPStrategy):
    """DDP on the loopback interface only. By default, torch's store and backends listen on external interfaces."""

    def setup_environment(self) -> None:
        if not distributed.is_initialized():
            self._meet()
        super().setup_environment()

    def _meet(self) -> None:
        assert self.cluster_environment is not None and self.accelerator is not None
        self.accelerator.setup_device(self.root_device)
        port, rank, size = self.cluster_environment.main_port, self.local_rank, self.num_processes
        listener = socket.create_server((_LOOPBACK, port)).detach() if rank == 0 else None
        store = distributed.TCPStore(_LOOPBACK, port, size, rank == 0, _RENDEZVOUS_TIMEOUT, master_listen_fd=listener)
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
        if is_gpu:  # NCCL warns about a process group that is left open
            atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())
