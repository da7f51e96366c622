"""The factored policy network and the value network."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from approx_mapi.config.settings import NetworkSettings
from approx_mapi.core.hardware import has_fast_bf16
from approx_mapi.core.problem import Entities, Problem, Views
from approx_mapi.core.states import State, slices

_CPU_BLOCK = 8192
"""Rows whose activations stay in a CPU's cache."""
_FUSED = getattr(torch.ops.mkldnn, "_linear_pointwise", None) if torch.backends.mkldnn.is_available() else None
_FUSED_BF16 = has_fast_bf16(torch.device("cpu"))
_FUSED_ROWS = 512
"""Below this, setting oneDNN up costs more than it saves."""
_ROW_STEP = 256
"""oneDNN takes milliseconds to generate a kernel for each new number of rows, so those come in steps."""


class PolicyInput(NamedTuple):
    rows: Tensor  # [batch, agents, features] or [batch, agents, controls, features]
    slots: Tensor  # [batch, agents, controls]: the output that scores each control
    allowed: Tensor  # [batch, agents, controls]


def policy_input(problem: Problem, state: State) -> PolicyInput:
    """Any of the forms that `Problem.features` allows, as rows."""
    features, allowed = problem.features(state), problem.allowed(state)
    if isinstance(features, Views):
        return PolicyInput(_timed(problem, state, features.rows), features.slots, allowed)
    if features.dim() == 2:
        identity = torch.eye(problem.team_size, device=features.device).expand(features.shape[0], -1, -1)
        features = torch.cat([features.float()[:, None].expand(-1, problem.team_size, -1), identity], 2)
    slots = torch.arange(problem.max_controls, device=allowed.device).expand_as(allowed)
    return PolicyInput(_timed(problem, state, features), slots, allowed)


def value_input(problem: Problem, state: State) -> Entities:
    """Any of the forms that `Problem.value_features` allows, as a set of rows."""
    features = problem.value_features(state)
    if not isinstance(features, Entities):
        rows = features[:, None] if features.dim() == 2 else features
        features = Entities(rows, rows.new_ones(rows.shape[:2], dtype=torch.bool))
    return Entities(_timed(problem, state, features.rows), features.present)


def _timed(problem: Problem, state: State, rows: Tensor) -> Tensor:
    """Under a horizon, every row also tells how much time is left, and how near the end is."""
    if problem.horizon is None:
        return rows.float()
    left = (problem.horizon - state.stage).view(-1, *[1] * (rows.dim() - 1)).expand(*rows.shape[:-1], 1)
    return torch.cat([rows.float(), left / problem.horizon, 1 / (left.clamp(min=0) + 1)], -1)


def _is_eager_cpu_inference(device: torch.device) -> bool:
    return device.type == "cpu" and not (torch.is_grad_enabled() or torch.compiler.is_compiling())


def _in_blocks(function: Callable[[slice], Tensor], batch: int, rows_each: int, device: torch.device) -> Tensor:
    if not _is_eager_cpu_inference(device):
        return function(slice(None))
    return torch.cat([function(part) for part in slices(batch, max(1, _CPU_BLOCK // rows_each))])


def _fp32(layer: nn.Linear, hidden: Tensor) -> Tensor:
    """Outputs are compared with each other, which takes more digits than bf16 has."""
    if not torch.is_autocast_enabled(hidden.device.type):
        return layer(hidden)
    with torch.autocast(hidden.device.type, enabled=False):
        return layer(hidden.float())


def _activated(layers: Iterable[Any], hidden: Tensor) -> Tensor:
    """`hidden` [n, features] through each layer and a ReLU. For inference on a CPU, oneDNN does both in one pass."""
    bf16 = torch.is_autocast_enabled("cpu")
    eager_inference = _is_eager_cpu_inference(hidden.device)
    if _FUSED is None or not eager_inference or len(hidden) < _FUSED_ROWS or (bf16 and not _FUSED_BF16):
        for layer in layers:
            hidden = layer(hidden).relu_()
        return hidden
    rows, dtype = len(hidden), torch.bfloat16 if bf16 else torch.float32
    hidden = hidden.to(dtype, memory_format=torch.contiguous_format)
    if spare := -rows % _ROW_STEP:
        hidden = torch.cat([hidden, hidden[:spare]])
    for layer in layers:
        hidden = _FUSED(hidden, layer.weight.to(dtype), layer.bias.to(dtype), "relu", [], "")
    return hidden[:rows]


def _present_rows(rows: Tensor, present: Tensor) -> Tensor:
    """`rows[present]`, for `rows` [batch, entities, features]."""
    state, entity = present.nonzero().unbind(1)
    if rows.stride(0) != 1:
        return rows[state, entity]
    # Indexing a batch-last tensor is slow, and the change to channels-last is torch's one fast transposition.
    by_entity = rows.transpose(0, 2)[None].contiguous(memory_format=torch.channels_last)[0].permute(1, 2, 0)
    return by_entity.flatten(0, 1).index_select(0, entity * len(rows) + state)


class Encoder(nn.Module):
    """Standardises rows of features and passes them through hidden layers."""

    mean: Tensor
    gain: Tensor

    def __init__(self, features: int, width: int, depth: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("gain", torch.ones(features))
        sizes = [features, *[width] * depth]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in itertools.pairwise(sizes))

    @torch.no_grad()
    def calibrate(self, rows: Tensor) -> None:
        """Take each feature's scale from `rows` [n, features]."""
        span = rows.amax(0) - rows.amin(0)
        varies = span > 0
        self.mean.copy_(rows.mean(0).where(varies, rows[0]))
        self.gain.copy_(torch.where(varies, 1 / rows.std(0, correction=0).maximum(span / 10), 1))
        # A feature that is constant here may vary on another instance, where it should do no harm.
        self.get_parameter("layers.0.weight").mul_(varies)

    def forward(self, rows: Tensor) -> Tensor:
        hidden = torch.addcmul(-self.mean * self.gain, rows, self.gain).reshape(-1, rows.shape[-1])
        hidden = _activated(self.layers, hidden)
        return hidden.view(*rows.shape[:-1], hidden.shape[-1])


class PolicyNetwork(nn.Module):
    """One head for each agent, all with the same weights."""

    def __init__(self, example: PolicyInput, settings: NetworkSettings) -> None:
        super().__init__()
        width, controls = settings.width, example.allowed.shape[2]
        self.per_control = example.rows.dim() == 4
        self.sequential = settings.heads == "sequential"
        self.encoder = Encoder(example.rows.shape[-1], width, settings.depth)
        self.output = nn.Linear(width, 1 if self.per_control else controls)
        if self.sequential:
            self.listen = nn.Linear(2 * width, width)
            if not self.per_control:
                self.announce = nn.Embedding(controls, width)

    def calibrate(self, inputs: PolicyInput) -> None:
        self.encoder.calibrate(inputs.rows[inputs.allowed] if self.per_control else inputs.rows.flatten(0, 1))

    def forward(self, inputs: PolicyInput, controls: Tensor) -> Tensor:
        """Logits [batch, agents, controls]. Sequential heads see the `controls` of their predecessors."""
        hidden = self.encoder(inputs.rows)
        if self.sequential:
            messages = self._message(hidden, inputs.slots, controls)
            senders = torch.arange(controls.shape[1], device=controls.device).clamp(min=1)[:, None]
            hidden = self._heard(hidden, (messages.cumsum(1) - messages) / senders.sqrt())
        return self._logits(hidden, inputs.slots, inputs.allowed)

    def choose(self, inputs: PolicyInput) -> Tensor:
        """The best allowed controls [batch, agents]."""
        batch, rows_each = inputs.rows.shape[0], inputs.rows.shape[1:-1].numel()
        return _in_blocks(lambda part: self._choose(*(x[part] for x in inputs)), batch, rows_each, inputs.rows.device)

    def _choose(self, rows: Tensor, slots: Tensor, allowed: Tensor) -> Tensor:
        hidden = self.encoder(rows)
        if not self.sequential:
            return self._logits(hidden, slots, allowed).argmax(2)
        chosen, inbox = [], hidden.new_zeros(hidden.shape[0], 1, hidden.shape[-1], dtype=torch.float)
        for agent in range(hidden.shape[1]):
            own, own_slots, own_allowed = (x[:, agent : agent + 1] for x in (hidden, slots, allowed))
            heard = self._heard(own, inbox / max(agent, 1) ** 0.5)
            chosen.append(self._logits(heard, own_slots, own_allowed).argmax(2))
            inbox = inbox + self._message(own, own_slots, chosen[-1])
        return torch.cat(chosen, 1)

    def _message(self, hidden: Tensor, slots: Tensor, controls: Tensor) -> Tensor:
        """What each agent tells its successors about its control [batch, agents, width]."""
        if self.per_control:
            index = controls[..., None, None].expand(-1, -1, 1, hidden.shape[-1])
            return hidden.gather(2, index)[:, :, 0].float()
        return (1 + hidden.float()) * self.announce(slots.gather(2, controls[..., None])[..., 0])

    def _heard(self, hidden: Tensor, inbox: Tensor) -> Tensor:
        inbox = (inbox[:, :, None] if self.per_control else inbox).expand_as(hidden)
        return hidden + self.listen(torch.cat([hidden, inbox.to(hidden.dtype)], -1)).relu()

    def _logits(self, hidden: Tensor, slots: Tensor, allowed: Tensor) -> Tensor:
        scores = _fp32(self.output, hidden)
        logits = scores[..., 0] if self.per_control else scores.gather(2, slots)
        return logits.masked_fill(~allowed, -1e9)


class ValueNetwork(nn.Module):
    """Encodes each entity, adds them up, and reads the cost-to-go off the sum."""

    offset: Tensor
    scale: Tensor

    def __init__(self, example: Entities, settings: NetworkSettings) -> None:
        super().__init__()
        width = settings.value_width
        self.encoder = Encoder(example.rows.shape[-1], width, settings.depth - 1)
        self.combine = nn.Linear(width, width)
        self.output = nn.Linear(width, 1)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)
        self.register_buffer("offset", torch.zeros(()))
        self.register_buffer("scale", torch.ones(()))

    def calibrate(self, inputs: Entities, costs: Tensor) -> None:
        """Take the scale of the features from `inputs`, and that of the output from `costs` [batch]."""
        self.encoder.calibrate(inputs.rows[inputs.present])
        self.offset.fill_(costs.mean())
        self.scale.fill_(max(float(costs.std(correction=0)), 0.05 * float(costs.abs().mean())) or 1.0)

    def forward(self, inputs: Entities) -> Tensor:
        """Cost-to-go [batch]."""
        batch, entities = inputs.present.shape
        return _in_blocks(lambda part: self._value(*(x[part] for x in inputs)), batch, entities, inputs.rows.device)

    def _value(self, rows: Tensor, present: Tensor) -> Tensor:
        pooled = self._pool(rows, present).mul_(present.shape[1] ** -0.5)
        hidden = pooled + _activated([self.combine], pooled)
        return self.offset + self.scale * _fp32(self.output, hidden)[:, 0]

    def _pool(self, rows: Tensor, present: Tensor) -> Tensor:
        if rows.device.type != "cpu" or torch.is_grad_enabled():
            return (self.encoder(rows.where(present[..., None], 0)) * present[..., None]).sum(1)
        # A CPU gains from skipping absent entities. A GPU would have to wait for their number.
        hidden, counts = self.encoder(_present_rows(rows, present)), present.sum(1)
        every = torch.arange(len(hidden), device=rows.device)
        return nn.functional.embedding_bag(every, hidden, counts.cumsum(0) - counts, mode="sum")
