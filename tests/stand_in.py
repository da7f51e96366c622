"""A mock GPU. Tensors stay on the CPU, but CUDA's device rules are enforced and transfers are counted."""

import traceback
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _device
from torch.utils._pytree import tree_leaves

from approx_mapi.runtime import constants, seeding

GPU = torch.device("cuda", 0)
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose"}
READS |= {"nonzero", "unique", "masked_select", "bincount"}  # the shapes of their results depend on the values
MAY_MIX_DEVICES = {"copy_", "__set__", "view_as", "expand_as"}


def is_on_gpu(value):
    return isinstance(value, Tensor) and getattr(value.untyped_storage(), "stands_in", False)


def put_on_gpu(result):
    for leaf in tree_leaves(list(result) if isinstance(result, tuple) else result):
        if isinstance(leaf, Tensor):
            leaf.untyped_storage().stands_in = True
    return result


class StandIn(TorchFunctionMode):
    """The mock GPU. Within `counting()`, `reads` and `uploads` list the source lines where the host would wait."""

    def __init__(self):
        super().__init__()
        self.reads, self.uploads, self._counts = [], [], False

    @contextmanager
    def counting(self):
        self.reads, self.uploads, self._counts = [], [], True
        yield
        self._counts = False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu"):
            return self._moved(name, *args, **kwargs)
        if device := kwargs.get("device") or (function in _device._device_constructors() and _device.CURRENT_DEVICE):
            if torch.device(device).type != "cuda":
                return function(*args, **kwargs | {"device": device})
            self._note(self.uploads, name in ("tensor", "as_tensor"))
            return put_on_gpu(function(*args, **kwargs | {"device": "cpu"}))
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        if name in MAY_MIX_DEVICES or not any(map(is_on_gpu, tensors)):
            return function(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name in ("__getitem__", "__setitem__"):
            self._note_indices(args[1] if isinstance(args[1], tuple) else args[1:2])
            tensors = [args[0], *(value for value in args[2:] if isinstance(value, Tensor))]
        if any(tensor.dim() and not is_on_gpu(tensor) for tensor in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device ({name})")
        self._note(self.reads, name in READS)
        return put_on_gpu(function(*args, **kwargs))

    def _attribute(self, getter, tensor):
        value, name = getter(tensor), getattr(getter.__self__, "__name__", "")
        if not is_on_gpu(tensor):
            return value
        return GPU if name == "device" else put_on_gpu(value) if name == "grad" else value

    def _moved(self, name, tensor, *arguments, device=None, **keywords):
        dtypes = [getattr(given, "dtype", given) for given in arguments if isinstance(given, Tensor | torch.dtype)]
        places = [given for given in (*arguments, device) if isinstance(given, Tensor | torch.device | str)]
        place = "cpu" if name == "cpu" else next(iter(places), tensor)
        ends_on_gpu = is_on_gpu(place) if isinstance(place, Tensor) else torch.device(place).type == "cuda"
        if ends_on_gpu != is_on_gpu(tensor):
            keywords["copy"] = True
            self._note(self.uploads if ends_on_gpu else self.reads, True)
        result = tensor.to("cpu", *dtypes, **keywords)
        return put_on_gpu(result) if ends_on_gpu else result

    def _note_indices(self, indices):
        for index in indices:
            self._note(self.uploads, isinstance(index, list | Tensor) and not is_on_gpu(index))
            self._note(self.reads, is_on_gpu(index) and index.dtype == torch.bool)

    def _note(self, transfers, happens):
        if not (happens and self._counts):
            return
        stack = traceback.extract_stack()
        # Ignore clipping: torch groups gradients by device in C++, which bypasses the mock and moves them to the CPU.
        if not any(frame.name == "clip_grad_norm_" for frame in stack):
            package_frames = [frame for frame in stack if "approx_mapi" in Path(frame.filename).parts]
            transfers.append(f"{Path(package_frames[-1].filename).name}:{package_frames[-1].lineno}")


@contextmanager
def standing_in():
    cuda_functions = {
        "is_available": lambda: True,
        "is_initialized": lambda: False,
        "device_count": lambda: 1,
        "is_bf16_supported": lambda **_: False,
        "get_device_properties": lambda _: SimpleNamespace(total_memory=2**33),
    }
    # While other threads run, random numbers come from a private generator per device. The mock GPU uses the CPU's.
    private = seeding._Private.on
    generators = mock.patch.object(seeding._Private, "on", lambda self, _: private(self, torch.device("cpu")))
    constants._cached.cache_clear()
    try:
        with mock.patch.multiple(torch.cuda, **cuda_functions), generators, StandIn() as stand_in:
            yield stand_in
    finally:
        constants._cached.cache_clear()
