"""CUDA graphs, which launch the hundreds of small kernels of a gradient step in one call."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from approx_mapi.runtime import clock
from approx_mapi.runtime.memory import no_collection


def has_graphs(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_initialized()


class GraphRunner:
    """Captures one function after another, each in the memory of the one before."""

    def __init__(self, device: torch.device) -> None:
        self._stream = torch.cuda.Stream(device)  # the default stream cannot be captured
        self._graph: torch.cuda.CUDAGraph | None = None

    def for_each(self, function: Callable[[Tensor], None], arguments: Sequence[Tensor]) -> None:
        """Do the GPU's part of `function` for each of at least two `arguments`, which all have one shape.

        Its Python code runs only twice, so it must launch the same kernels for any argument, and read no result.
        """
        callers_stream = torch.cuda.current_stream(self._stream.device)
        self._stream.wait_stream(callers_stream)
        try:
            with torch.cuda.stream(self._stream):
                function(arguments[0])  # libraries set themselves up in a first call, which a capture forbids
                placeholder = arguments[0].clone()
                graph = self._captured(lambda: function(placeholder))
                for argument in arguments[1:]:
                    clock.tick()
                    placeholder.copy_(argument)
                    graph.replay()
        finally:
            callers_stream.wait_stream(self._stream)

    def _captured(self, work: Callable[[], None]) -> torch.cuda.CUDAGraph:
        """`torch.cuda.graph` would also empty the allocator's cache, which takes longer than the graph saves."""
        graph = torch.cuda.CUDAGraph()
        with no_collection():  # to free an earlier graph would end this capture
            graph.capture_begin(pool=self._graph.pool() if self._graph else None, capture_error_mode="thread_local")
            try:
                work()
            finally:
                graph.capture_end()
        self._graph = graph
        return graph
