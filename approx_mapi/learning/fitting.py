"""Minibatch gradient descent on a network, with parameter averaging across ranks."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from approx_mapi.learning.optimisers import Adam, Muon
from approx_mapi.learning.ranks import Later, Ranks
from approx_mapi.runtime import clock
from approx_mapi.runtime.seeding import draws_nothing

_MAX_GRADIENT_NORM = 5.0
"""Gradients are clipped, because rare, costly outcomes would otherwise corrupt the optimisers' moments."""
_MAX_EPOCHS, _HELD_OUT_ONE_IN, _MAX_HELD_OUT = 30, 10, 4096
_REQUIRED_LOSS_RATIO, _LR_DECAY = 0.999, 0.7
"""`converge` goes on while the held-out loss falls below this ratio to its best, and decays the rate each epoch."""
_STEPS_WITHOUT_DECAY = 200
"""There is no weight decay in the first steps, while the weights still have to grow."""


class Fitter:
    """One network's optimisers: Muon for the hidden weight matrices, Adam for the rest."""

    def __init__(self, network: nn.Module, ranks: Ranks, batch: int, decay: float) -> None:
        self.network, self.ranks, self.batch, self.decay = network, ranks, batch, decay
        named, self.parameters = dict(network.named_parameters()), list(network.parameters())
        hidden = [named.pop(name) for name in list(named) if named[name].dim() == 2 and "output" not in name]
        self.optimisers: tuple[Muon, Adam] = Muon(hidden), Adam(named.values())
        self._averaging: Later[None] | None = None

    def fit(self, loss_of: Callable[[Tensor], Tensor], count: int, examples: int, rate: float) -> float:
        """Minimise `loss_of(rows)` over `count` rows until the ranks have seen `examples`. Return the mean loss.

        Each rank takes its steps independently, and keeps its own parameters until `synchronise` averages them.
        """
        self.synchronise()
        device, steps = self.ranks.device, math.ceil(examples / self.batch)
        batch = min(count, self.ranks.share(self.batch))
        passes = [torch.randperm(count, device=device) for _ in range(math.ceil(steps * batch / count))]
        total, (muon, adam) = torch.zeros((), device=device), self.optimisers
        for rows in torch.cat(passes).split(batch)[:steps]:
            clock.tick()
            total += self._descend(loss_of, rows, rate)
        self._averaging = self.ranks.average_in_place_later([*self.parameters, *muon.momenta, adam.mean, adam.square])
        return float(total / steps)

    @draws_nothing
    def _descend(self, loss_of: Callable[[Tensor], Tensor], rows: Tensor, rate: float) -> Tensor:
        muon, adam = self.optimisers
        with self.ranks.autocast():
            loss = loss_of(rows)
        for parameter in self.parameters:
            parameter.grad = None
        loss.backward()
        nn.utils.clip_grad_norm_(self.parameters, _MAX_GRADIENT_NORM, foreach=True)
        muon.step(rate, self.decay * (adam.steps >= _STEPS_WITHOUT_DECAY))
        adam.step(rate)
        return loss.detach()

    def synchronise(self) -> None:
        """Finish averaging the last fit across ranks. The later this is called, the less the ranks wait."""
        averaging, self._averaging = self._averaging, None
        if averaging:
            averaging()

    def converge(self, loss_of: Callable[[Tensor], Tensor], count: int, examples: int, rate: float) -> float:
        """Fit in epochs of `examples` until the loss on held-out rows stops falling, and return that loss."""
        order = torch.randperm(count, device=self.ranks.device)
        split, best = min(count // _HELD_OUT_ONE_IN, _MAX_HELD_OUT), math.inf
        held_out, training = order[: min(split + 1, _MAX_HELD_OUT)], order[split:]  # neither is ever empty
        for _ in range(_MAX_EPOCHS):
            self.fit(lambda rows: loss_of(training[rows]), len(training), examples, rate)
            self.synchronise()
            with torch.no_grad():
                loss = float(self.ranks.mean(loss_of(held_out)))
            if not loss < _REQUIRED_LOSS_RATIO * best:
                break
            best, rate = loss, _LR_DECAY * rate
        return loss

    def state_dict(self) -> list[dict[str, Any]]:
        return [optimiser.state_dict() for optimiser in self.optimisers]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        self.optimisers[0].load_state_dict(states[0])
        self.optimisers[1].load_state_dict(states[1])
