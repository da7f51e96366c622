"""Choose the device on which a problem runs."""

import warnings

import torch

from approx_mapi.contract.adapter import traits_of
from approx_mapi.contract.checks import check_briefly
from approx_mapi.contract.problem import Problem, on_cpu
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import noise
from approx_mapi.runtime.hardware import CPU, resolve_device
from approx_mapi.simulation.episodes import start_states

_SMALL_STATE = 128
"""The most tensor elements in a state that counts as small."""


def device_for(problem: Problem, name: str) -> torch.device:
    """Resolve the device setting `name`. A GPU is returned only after the problem has played a stage on it.

    `auto` picks the GPU only if the problem's own methods run there. Otherwise each call would wait for a copy.
    """
    if name == "auto" and not (
        traits_of(problem).runs_on_gpu and torch.cuda.is_available() and not _is_launch_bound(problem)
    ):
        return CPU
    device = resolve_device("cuda" if name == "auto" else name)
    if device.type == "cpu" or not (fault := _fault_on(device, problem)):
        return device
    complaint = f"the problem works on the CPU, but on {device} {fault}. Make its tensors with device=self.device"
    if name != "auto":
        raise MapiError(f"device: {complaint}")
    warnings.warn(f"running on the CPU: {complaint}", stacklevel=2)
    return CPU


def _is_launch_bound(problem: Problem) -> bool:
    """Return whether kernel launches would dominate, as over a long-run average's many stages on small states."""
    if not problem.average:
        return False
    check_briefly(problem := on_cpu(problem))
    return sum(field.numel() for field in problem.example()) <= _SMALL_STATE


def _fault_on(device: torch.device, problem: Problem) -> MapiError | None:
    """Return the error that the problem raises on `device`, if any.

    The CPU is tried first, because on a GPU an index out of range breaks CUDA for the rest of the process.
    """
    _try_methods(on_cpu(problem))
    try:
        with blaming("moving it"):
            moved = problem.to(device)
        _try_methods(moved)
    except MapiError as fault:
        return fault
    return None


@torch.no_grad()
def _try_methods(problem: Problem) -> None:
    check_briefly(problem)
    with noise.seeded("placement"):
        state = start_states(problem, 2)
        for method in filter(problem.defines, ("things", "features", "value_features")):
            with blaming(method):
                getattr(problem, method)(state)
