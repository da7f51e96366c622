"""What the machine has: devices, fast bf16 and memory."""

import math
import os
from functools import cache
from pathlib import Path
from typing import Any

import torch

from approx_mapi.errors import MapiError

CPU = torch.device("cpu")
CPU_WORKING_BYTES = 2**28
_GPU_WORKING_SHARE = 8
"""One part in so many of a GPU's free memory. The sampled states and their features need most of the rest."""
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
"""By controller: cgroups of version 2 name none."""


def resolve_device(name: str) -> torch.device:
    """The device that a setting names. `auto` is the CPU until a problem has shown that it gains from a GPU."""
    if name == "auto":
        return CPU
    if name.startswith("mps"):
        raise MapiError("device: Apple's mps has no float64, in which the engine sums costs; use cpu")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise MapiError(f"device: {name} was asked for, but torch sees {torch.cuda.device_count()} CUDA devices")
    return device


def has_fast_bf16(device: torch.device) -> bool:
    """Emulated bf16 is slower than fp32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    features: Any = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(features.get("avx512_bf16") or features.get("amx_bf16"))


def memory_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
    return min(machine, container_bytes())


def default_working_bytes(device: torch.device) -> int:
    """A CPU is fastest on chunks that its caches hold, and a GPU on chunks that outlast the launch of their kernels."""
    if device.type != "cuda":
        return CPU_WORKING_BYTES
    return int(_available_bytes(device) if torch.cuda.is_initialized() else memory_bytes(device)) // _GPU_WORKING_SHARE


@cache
def _available_bytes(gpu: torch.device) -> int:
    """What others leave to torch. JAX, for one, takes three quarters of a GPU at its first array."""
    return torch.cuda.mem_get_info(gpu)[0] + torch.cuda.memory_reserved(gpu)


def container_bytes(root: Path = Path("/")) -> float:
    """The least limit of this process's control group and those above it, as containers and SLURM set them."""
    limits = [math.inf]
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in _LIMIT_FILES:
            own = Path(group.lstrip("/"))
            mount = root / "sys/fs/cgroup" / controllers
            texts = (_text(mount / it / _LIMIT_FILES[controllers]) for it in (own, *own.parents))
            limits += [int(it) for it in texts if it.isdigit()]
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
