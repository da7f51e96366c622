"""Gradient descent on the two networks."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from approx_mapi.learning.optimisers import Adam, Muon
from approx_mapi.learning.ranks import Later, Ranks
from approx_mapi.runtime import clock
from approx_mapi.runtime.seeding import draws_nothing

_GRADIENT_NORM = 5.0
"""Rare, costly outcomes would else wreck the optimisers' moments."""
_MOST_EPOCHS, _HELD_OUT, _MOST_HELD_OUT = 30, 10, 4096
_LEAST_PROGRESS, _COOLING = 0.999, 0.7
"""A fit to convergence goes on while the held-out loss falls below this share, each time at a lower rate."""
_GROWING_STEPS = 200
"""In these a network still has to grow, so its weights do not decay."""


class Fitter:
    """One network's optimisers: Muon for the hidden weight matrices, Adam for the rest."""

    def __init__(self, network: nn.Module, ranks: Ranks, batch: int, decay: float) -> None:
        self.network, self.ranks, self.batch, self.decay = network, ranks, batch, decay
        named, self.parameters = dict(network.named_parameters()), list(network.parameters())
        hidden = [named.pop(name) for name in list(named) if named[name].dim() == 2 and "output" not in name]
        self.optimisers: tuple[Muon, Adam] = Muon(hidden), Adam(named.values())
        self._averaging: Later[None] | None = None

    def fit(self, loss_of: Callable[[Tensor], Tensor], count: int, examples: int, rate: float) -> float:
        """Descend on `loss_of(rows)` over `count` rows, until the ranks have seen `examples`. Returns the mean loss.

        Each rank descends alone, and works on with its own network until `synchronise` gives it the mean of all.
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
        nn.utils.clip_grad_norm_(self.parameters, _GRADIENT_NORM, foreach=True)
        muon.step(rate, self.decay * (adam.steps >= _GROWING_STEPS))
        adam.step(rate)
        return loss.detach()

    def synchronise(self) -> None:
        """Take the mean of the ranks' last fits. The later this comes, the less one waits for another."""
        averaging, self._averaging = self._averaging, None
        if averaging:
            averaging()

    def converge(self, loss_of: Callable[[Tensor], Tensor], count: int, examples: int, rate: float) -> float:
        """Fit, `examples` at a time, until the loss on held-out rows stops falling. Returns that loss."""
        order = torch.randperm(count, device=self.ranks.device)
        split, least = min(count // _HELD_OUT, _MOST_HELD_OUT), math.inf
        held_out, kept = order[: min(split + 1, _MOST_HELD_OUT)], order[split:]  # neither is ever empty
        for _ in range(_MOST_EPOCHS):
            self.fit(lambda rows: loss_of(kept[rows]), len(kept), examples, rate)
            self.synchronise()
            with torch.no_grad():
                loss = float(self.ranks.mean(loss_of(held_out)))
            if not loss < _LEAST_PROGRESS * least:
                break
            least, rate = loss, _COOLING * rate
        return loss

    def state_dict(self) -> list[dict[str, Any]]:
        return [optimiser.state_dict() for optimiser in self.optimisers]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        self.optimisers[0].load_state_dict(states[0])
        self.optimisers[1].load_state_dict(states[1])
