"""Seed torch's random functions for one thread.

Users draw from torch's default generators, which all threads share. If no other thread may draw, those are seeded
and later restored. Otherwise each draw is redirected to a thread-local generator that gives the same numbers. That
costs a Python call for every torch operation, which functions marked `draws_nothing` avoid.
"""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

P = ParamSpec("P")
T = TypeVar("T")
_current_mode: Callable[[], Any] = getattr(torch.overrides, "_get_current_function_mode", lambda: None)
"""A private torch function. If it is missing, `draws_nothing` leaves the redirection on."""
_NEVER_DRAW = re.compile(
    r"approx_mapi|tqdm|tensorboard|lightning|loky|futures\.process|QueueFeeder|ipykernel|IPython|IOPub|_watch_pipe_fd"
)
"""Matches the module or name of library threads that are known not to draw from torch."""
_TAKE_A_GENERATOR = frozenset(
    {"rand", "randn", "randint", "randperm", "rand_like", "randn_like", "randint_like"}
    | {"bernoulli", "binomial", "multinomial", "normal", "poisson", "_standard_gamma", "_sample_dirichlet"}
    | {"bernoulli_", "cauchy_", "exponential_", "geometric_", "log_normal_", "normal_", "random_", "uniform_"}
    | {"kaiming_uniform_"}
)
_TAKE_NO_GENERATOR = frozenset({"dropout", "gumbel_softmax"})
"""Random functions without a `generator` argument. They run on the default generator, set to the private state."""


class _Private(threading.local):
    """The current thread's own generators, one per device. `seed` is None while they are not in use."""

    seed: int | None = None
    redirect: Any = None
    """The active `_Redirect` mode, if any."""
    generators: dict[torch.device, torch.Generator]

    def on(self, device: torch.device) -> torch.Generator:
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", torch.cuda.current_device())
        if device not in self.generators:
            assert self.seed is not None
            self.generators[device] = torch.Generator(device).manual_seed(self.seed)
        return self.generators[device]


_PRIVATE, _CPU = _Private(), torch.device("cpu")


def seeded_with(seed: int) -> AbstractContextManager[None]:
    """Seed the CPU and, if CUDA has started, every GPU for the block, and restore the caller's random state."""
    others = (thread for thread in threading.enumerate() if thread is not threading.current_thread())
    others_may_draw = any(not _NEVER_DRAW.search(f"{type(thread).__module__} {thread.name}") for thread in others)
    return _private(seed) if others_may_draw or _PRIVATE.seed is not None else _borrowed(seed)


def generator() -> torch.Generator:
    """Return the CPU generator that this thread draws from."""
    return torch.default_generator if _PRIVATE.seed is None else _PRIVATE.on(_CPU)


def generator_state() -> Tensor:
    return generator().get_state()


@contextmanager
def _borrowed(seed: int) -> Iterator[None]:
    generators = [torch.default_generator, *torch.cuda.default_generators]  # the GPUs have none until CUDA starts
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            generator.manual_seed(seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


@contextmanager
def _private(seed: int) -> Iterator[None]:
    outer = _PRIVATE.seed, getattr(_PRIVATE, "generators", {})
    _PRIVATE.seed, _PRIVATE.generators = seed, {}
    try:
        with redirected():
            yield
    finally:
        _PRIVATE.seed, _PRIVATE.generators = outer


@contextmanager
def redirected() -> Iterator[None]:
    """Redirect torch's draws to this thread's own generators, if it has any, even inside a `draws_nothing` function."""
    if _PRIVATE.seed is None or _PRIVATE.redirect is not None:
        yield
        return
    with _Redirect() as _PRIVATE.redirect:
        try:
            yield
        finally:
            _PRIVATE.redirect = None


def draws_nothing(function: Callable[P, T]) -> Callable[P, T]:
    """Mark `function` as drawing no random numbers, so that it runs without the overhead of redirection."""

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        # Only the innermost torch function mode can be exited.
        mode: Any = None if torch.compiler.is_compiling() else _PRIVATE.redirect
        if mode is None or _current_mode() is not mode:
            return function(*arguments, **keywords)
        mode.__exit__(None, None, None)
        _PRIVATE.redirect = None
        try:
            return function(*arguments, **keywords)
        finally:
            _PRIVATE.redirect = mode.__enter__()

    return call


class _Redirect(TorchFunctionMode):
    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name in _TAKE_A_GENERATOR and kwargs.get("generator") is None:
            like = next((value.device for value in (*args, *kwargs.values()) if isinstance(value, Tensor)), None)
            device = torch.device(kwargs.get("device") or like or torch.get_default_device())
            if device.type != "meta":
                kwargs = kwargs | {"generator": _PRIVATE.on(device)}
        elif name in _TAKE_NO_GENERATOR:
            with torch.random.fork_rng(devices=[]):
                torch.set_rng_state(generator_state())
                result = function(*args, **kwargs)
                _PRIVATE.on(_CPU).set_state(torch.get_rng_state())
            return result
        return function(*args, **kwargs)
