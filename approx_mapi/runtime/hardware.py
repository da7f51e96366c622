"""Hardware queries: devices, native bf16 support and available memory."""

import math
import os
from functools import cache
from pathlib import Path
from typing import Any

import torch

from approx_mapi.errors import MapiError

CPU = torch.device("cpu")
CPU_WORKING_BYTES = 2**28
_GPU_DIVISOR = 8
"""Working memory is a GPU's free memory divided by this. Sampled states and their features need most of the rest."""
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
"""The file that holds the memory limit, by cgroup controller. Version 2 of cgroups has an empty controller name."""


def resolve_device(name: str) -> torch.device:
    """Return the device that a setting names. `auto` gives the CPU; a problem that gains from a GPU is moved later."""
    if name == "auto":
        return CPU
    if name.startswith("mps"):
        raise MapiError("device: Apple's mps has no float64, in which the engine sums costs; use cpu")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise MapiError(f"device: {name} was asked for, but torch sees {torch.cuda.device_count()} CUDA devices")
    return device


def has_fast_bf16(device: torch.device) -> bool:
    """Return whether `device` supports bf16 natively. Emulated bf16 is slower than fp32."""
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
    """Return the default working memory for a chunk.

    A CPU is fastest on chunks that fit its caches, and a GPU on chunks large enough to amortise kernel launches.
    """
    if device.type != "cuda":
        return CPU_WORKING_BYTES
    return int(_available_bytes(device) if torch.cuda.is_initialized() else memory_bytes(device)) // _GPU_DIVISOR


@cache
def _available_bytes(gpu: torch.device) -> int:
    """Return the GPU memory that torch can use. JAX, for example, preallocates three quarters of a GPU."""
    return torch.cuda.mem_get_info(gpu)[0] + torch.cuda.memory_reserved(gpu)


def container_bytes(root: Path = Path("/")) -> float:
    """Return the lowest memory limit of this process's cgroup and its ancestors, as set by containers and SLURM."""
    limits = [math.inf]
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in _LIMIT_FILES:
            own = Path(group.lstrip("/"))
            mount = root / "sys/fs/cgroup" / controllers
            texts = (_text(mount / folder / _LIMIT_FILES[controllers]) for folder in (own, *own.parents))
            limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
