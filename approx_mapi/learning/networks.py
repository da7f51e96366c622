"""The factored policy network and the value network."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from approx_mapi.config.settings import NetworkSettings
from approx_mapi.contract.problem import Entities
from approx_mapi.features.rows import PolicyInput, ValueInput
from approx_mapi.learning.inputs import rows_of
from approx_mapi.learning.kernels import activated, fp32, in_blocks, linear, smoothly, summed
from approx_mapi.runtime.seeding import draws_nothing
from approx_mapi.runtime.tape import is_traced

FORBIDDEN = -1e9
"""The score that masks a control that is not allowed."""
WIDTH = 64
_MINOR_WIDTH = 32
_BASE_LEAD = 2.0
"""The initial bonus on the score of the base policy's control."""
_MIN_STD = 0.1
"""The floor on a feature's standard deviation, as a fraction of its range, so that a rare flag is not magnified."""
_SMALL_SET, _SMALL_EXPONENT, _LARGE_EXPONENT = 16, 0.5, 0.75
"""A pooled sum is divided by a power of the set's size. A large set's terms are more alike, so its power is higher."""
_MOSTLY_ALLOWED = 0.4
"""If more than this fraction of the options is allowed, selecting them costs more than scoring all."""
_MIN_SCALE = 0.05
"""The floor on the output scale, as a fraction of the mean absolute cost, for costs that hardly vary."""


class Encoder(nn.Module):
    """Standardises rows of features and passes them through hidden layers."""

    mean: Tensor
    gain: Tensor
    is_smooth = False

    def __init__(self, features: int, width: int, depth: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("gain", torch.ones(features))
        sizes = [features, *[width] * depth]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in itertools.pairwise(sizes))

    @torch.no_grad()
    def calibrate(self, rows: Tensor) -> None:
        """Set each feature's normalisation from `rows` [n, features]."""
        if len(rows) == 0:
            return
        span = rows.amax(0) - rows.amin(0)
        varies = span > 1e-6 * rows.abs().amax(0)
        self.mean.copy_(rows.mean(0).where(varies, rows[0]))
        self.gain.copy_(torch.where(varies, 1 / rows.std(0, correction=0).maximum(_MIN_STD * span), 1))
        # A feature that is constant here may vary on another problem instance, so it starts with zero weights.
        self.get_parameter("layers.0.weight").mul_(varies)

    def standardised(self, rows: Tensor) -> Tensor:
        return (rows - self.mean).mul_(self.gain)

    def forward(self, rows: Tensor) -> Tensor:
        return (smoothly if self.is_smooth else activated)(self.layers, self.standardised(rows))


class Pool(nn.Module):
    """Sum pooling: encodes each entity of a set of any size, and adds the encodings up."""

    share: Tensor

    def __init__(self, example: Entities, width: int, depth: int, out: int) -> None:
        super().__init__()
        self.encoder = Encoder(example.rows.shape[-1], width, depth)
        self.projection = nn.Linear(width, out, bias=False) if width != out else None
        self.register_buffer("share", torch.ones(()))

    def calibrate(self, entities: Entities, exponent: float) -> None:
        self.encoder.calibrate(entities.rows[entities.present])
        self.take_share(entities, exponent)

    def take_share(self, entities: Entities, exponent: float) -> None:
        """Set the factor on the sum to the mean size of the sets, raised to the power `-exponent`."""
        self.share.fill_(entities.present.sum(1).float().mean().clamp(min=1) ** -exponent)

    def forward(self, entities: Entities) -> Tensor:
        """Return the pooled vector [batch, out]."""
        return self._projected(summed(self.encoder, *entities) * self.share)

    def each(self, entities: Entities) -> Tensor:
        """Return each entity's term [batch, n, out] of the pooled vector."""
        hidden = self.encoder(entities.rows)
        return self._projected(hidden.mul_((entities.present[..., None] * self.share).to(hidden.dtype)))

    def _projected(self, hidden: Tensor) -> Tensor:
        return hidden if self.projection is None else linear(self.projection, hidden)


def _pools(examples: Sequence[Entities], width: int, depth: int, out: int) -> list[Pool]:
    return [Pool(example, width, depth, out) for example in examples]


class PolicyNetwork(nn.Module):
    """One head per agent, with shared weights. A head scores each discrete control, or outputs a continuous one.

    With `has_gate`, the scores have an extra row for the team, in which control 0 is to stay idle and 1 is to act.
    Consecutive agents may share a row of features. They then read different slots of the row's `outputs` outputs.
    """

    def __init__(
        self,
        example: PolicyInput,
        settings: NetworkSettings,
        controls_are_alike: bool = False,
        has_gate: bool = False,
        outputs: int = 0,
    ) -> None:
        super().__init__()
        width, controls = settings.width or WIDTH, max(example.allowed.shape[2], outputs)
        self.per_control = example.rows.dim() == 4
        self.sequential = settings.heads == "sequential"
        self.encoder = Encoder(example.rows.shape[-1], width, settings.depth)
        self.output = None if controls_are_alike else nn.Linear(width, 1 if self.per_control else controls)
        self.context = nn.ModuleList(_pools(example.context, _MINOR_WIDTH, 1, width))
        self.option_scorer = None if example.options is None else OptionScorer(example.options.shape[-1], width)
        if example.base is not None and not example.base.is_floating_point():
            self.base_lead = nn.Parameter(torch.tensor(_BASE_LEAD))
        if example.base is not None and self.output is not None:
            nn.init.zeros_(self.output.weight)
            nn.init.zeros_(self.output.bias)
        self.gate = Gate(width) if has_gate else None
        if self.sequential:
            self.listen = nn.Linear(2 * width, width)
            if not self.per_control:
                self.announce = nn.Embedding(controls, width)

    def calibrate(self, inputs: PolicyInput) -> None:
        for encoder, rows in self.encoders_with_rows(inputs):
            encoder.calibrate(rows)
        for pool, entities in zip(self.context, inputs.context, strict=True):
            pool.take_share(entities, 1.0)  # type: ignore[operator]

    def encoders_with_rows(self, inputs: PolicyInput) -> Iterator[tuple[Encoder, Tensor]]:
        """Yield each encoder with the rows [n, features] of `inputs` that it reads."""
        yield self.encoder, inputs.rows[inputs.allowed] if self.per_control else inputs.rows.flatten(0, 1)
        for pool, entities in zip(self.context, inputs.context, strict=True):
            yield pool.encoder, entities.rows[entities.present]  # type: ignore[misc]
        if self.option_scorer is not None and inputs.options is not None:
            yield self.option_scorer.encoder, inputs.options[inputs.allowed]

    def forward(self, inputs: PolicyInput, controls: Tensor) -> Tensor:
        """Return scores [batch, agents, controls]. Sequential heads see the `controls` of their predecessors."""
        hidden = self._hidden(inputs)
        if self.sequential:
            hidden = for_each_agent(hidden, inputs)
            messages = self._message(hidden, inputs.slots, controls)
            senders = torch.arange(controls.shape[1], device=controls.device).clamp(min=1)[:, None]
            hidden = self._heard(hidden, (messages.cumsum(1) - messages) / senders.sqrt())
        return self._scores(hidden, inputs)

    @draws_nothing
    def scores(self, inputs: PolicyInput) -> Tensor:
        """Return scores [batch, agents, controls]. Sequential heads assume that their predecessors act greedily."""
        batch, rows_each = inputs.rows.shape[0], inputs.rows.shape[1:-1].numel()
        return in_blocks(lambda part: self._in_turn(rows_of(inputs, part)), batch, rows_each, inputs.rows.device)

    def _in_turn(self, inputs: PolicyInput) -> Tensor:
        hidden = self._hidden(inputs)
        if not self.sequential:
            return self._scores(hidden, inputs)
        hidden = for_each_agent(hidden, inputs)
        scores, inbox = [], hidden.new_zeros(hidden.shape[0], 1, hidden.shape[-1], dtype=torch.float)
        for agent in range(hidden.shape[1]):
            own, own_inputs = hidden[:, agent : agent + 1], inputs.of_agents(lambda rows, i=agent: rows[:, i : i + 1])  # type: ignore[misc]
            scores.append(self._scores(self._heard(own, inbox / max(agent, 1) ** 0.5), own_inputs))
            inbox = inbox + self._message(own, own_inputs.slots, scores[-1].argmax(2))
        return torch.cat(scores, 1)

    def _hidden(self, inputs: PolicyInput) -> Tensor:
        if not inputs.context:
            return self.encoder(inputs.rows)
        first, *others = self.encoder.layers
        context = sum(pool(entities) for pool, entities in zip(self.context, inputs.context, strict=True))
        hidden = linear(first, self.encoder.standardised(inputs.rows))
        return activated(others, (hidden + context[:, None].to(hidden.dtype)).relu_())  # type: ignore[index]

    def _message(self, hidden: Tensor, slots: Tensor, controls: Tensor) -> Tensor:
        """Return each agent's message [batch, agents, width] about its control to the agents after it."""
        if self.per_control:
            index = controls[..., None, None].expand(-1, -1, 1, hidden.shape[-1])
            return hidden.gather(2, index)[:, :, 0].float()
        return (1 + hidden.float()) * self.announce(slots.gather(2, controls[..., None])[..., 0])

    def _heard(self, hidden: Tensor, inbox: Tensor) -> Tensor:
        inbox = (inbox[:, :, None] if self.per_control else inbox).expand_as(hidden)
        return hidden + self.listen(torch.cat([hidden, inbox.to(hidden.dtype)], -1)).relu()

    def _scores(self, hidden: Tensor, inputs: PolicyInput) -> Tensor:
        scores = self._unmasked(hidden, inputs).masked_fill(~inputs.allowed, FORBIDDEN)
        return scores if self.gate is None else torch.cat([scores, self.gate(hidden, scores.shape[2])], 1)

    def _unmasked(self, hidden: Tensor, inputs: PolicyInput) -> Tensor:
        """Return scores [batch, agents, controls] before the action mask is applied."""
        parts = []
        if self.output is not None:
            outputs = for_each_agent(fp32(self.output, hidden), inputs)
            parts.append(outputs[..., 0] if self.per_control else outputs.gather(2, inputs.slots))
        if self.option_scorer is not None:
            parts.append(self.option_scorer(hidden, inputs.options, inputs.allowed))
        if inputs.base is not None:
            base = inputs.base[..., None]
            parts.append(base if base.is_floating_point() else self.base_lead * (inputs.slots == base))
        return sum(parts[1:], parts[0])


def for_each_agent(rows: Tensor, inputs: PolicyInput) -> Tensor:
    """Repeat each of `rows` [batch, rows, width] for the agents that share it."""
    repeats = inputs.slots.shape[1] // rows.shape[1]
    return rows if repeats == 1 else rows[:, :, None].expand(-1, -1, repeats, -1).flatten(1, 2)


class Gate(nn.Module):
    """Decides whether the agents' total gain from acting is worth the fixed cost that they share."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layer, self.output = nn.Linear(width, _MINOR_WIDTH), nn.Linear(_MINOR_WIDTH, 1)
        nn.init.zeros_(self.output.weight)
        nn.init.constant_(self.output.bias, 0.1)

    def forward(self, hidden: Tensor, controls: int) -> Tensor:
        """Return the team's scores [batch, 1, controls] from the agents' `hidden` [batch, agents, width]."""
        gains = fp32(self.output, activated([self.layer], hidden)).sum(1, keepdim=True) * hidden.shape[1] ** -0.5
        return nn.functional.pad(torch.cat([-gains, gains], 2) / 2, (0, controls - 2), value=FORBIDDEN)


class OptionScorer(nn.Module):
    """Scores each control from its own features and its agent's hidden layer, with shared weights."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        narrow = min(_MINOR_WIDTH, width)
        self.encoder = Encoder(features, narrow, 2)
        self.from_agent = nn.Linear(width, narrow, bias=False)
        self.output = nn.Linear(narrow, 1, bias=False)
        nn.init.zeros_(self.output.weight)

    def forward(self, hidden: Tensor, options: Tensor, allowed: Tensor) -> Tensor:
        """Return scores [batch, agents, controls]. Option lists are padded, and a CPU gains by skipping the padding."""
        situation = linear(self.from_agent, hidden)
        if options.device.type != "cpu" or is_traced() or allowed.float().mean() > _MOSTLY_ALLOWED:
            return self._scored(options, situation[:, :, None])
        batch, agent, control = allowed.nonzero(as_tuple=True)
        scores = self._scored(options[batch, agent, control], situation[batch, agent])
        return scores.new_zeros(allowed.shape).index_put((batch, agent, control), scores)

    def _scored(self, options: Tensor, situation: Tensor) -> Tensor:
        first, second = self.encoder.layers
        own = linear(first, self.encoder.standardised(options))
        mixed = (own + situation.to(own.dtype)).relu_()
        return fp32(self.output, activated([second], mixed))[..., 0]


def scale_of(costs: Tensor) -> float:
    """Return the output scale for a network that predicts `costs`."""
    return max(float(costs.std(correction=0)), _MIN_SCALE * float(costs.abs().mean())) or 1.0


class ValueNetwork(nn.Module):
    """Encodes each entity, sums the encodings, and predicts the cost-to-go from the sum."""

    offset: Tensor
    scale: Tensor

    def __init__(self, example: ValueInput, settings: NetworkSettings, is_derived: bool = False) -> None:
        super().__init__()
        width, depth = settings.value_width or WIDTH, settings.depth - 1
        # A problem's own features form one set, whose sum is normalised by its current size.
        self.encoder = None if is_derived else Encoder(example.major[0].rows.shape[-1], width, depth)
        pools = (
            _pools(example.major, width, depth, width) + _pools(example.minor, min(_MINOR_WIDTH, width), 1, width)
            if is_derived
            else []
        )
        self.pools = nn.ModuleList(pools)
        self.combine = nn.Linear(width, width)
        self.output = nn.Linear(width, 1)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)
        self.quadratic = None
        if settings.smooth:
            self.quadratic, self.quadratic_output = (
                nn.Linear(width, _MINOR_WIDTH),
                nn.Linear(_MINOR_WIDTH, 1, bias=False),
            )
            nn.init.zeros_(self.quadratic_output.weight)
            for encoder in (module for module in self.modules() if isinstance(module, Encoder)):
                encoder.is_smooth = True
        self.register_buffer("offset", torch.zeros(()))
        self.register_buffer("scale", torch.ones(()))

    def calibrate(self, inputs: ValueInput, costs: Tensor) -> None:
        """Set the input normalisation from `inputs`, and the output normalisation from `costs` [batch]."""
        if self.encoder is not None:
            self.encoder.calibrate(inputs.major[0].rows[inputs.major[0].present])
        for pool, entities in zip(self.pools, inputs.major + inputs.minor, strict=False):
            exponent = _SMALL_EXPONENT if entities.present.shape[1] <= _SMALL_SET else _LARGE_EXPONENT
            pool.calibrate(entities, exponent)  # type: ignore[operator]
        self.offset.fill_(costs.mean())
        self.scale.fill_(scale_of(costs))

    @draws_nothing
    def forward(self, inputs: ValueInput) -> Tensor:
        """Return the cost-to-go [batch]."""
        present, rows_each = inputs.major[0].present, 2  # the pooled and hidden rows; sets are split separately
        return in_blocks(lambda part: self._value(rows_of(inputs, part)), present.shape[0], rows_each, present.device)

    def _value(self, inputs: ValueInput) -> Tensor:
        if self.encoder is not None:
            pooled = summed(self.encoder, *inputs.major[0]) * inputs.major[0].present.shape[1] ** -0.5
        else:
            parts = [pool(entities) for pool, entities in zip(self.pools, inputs.major + inputs.minor, strict=True)]
            pooled = sum(parts[1:], parts[0])
        return self.read_off(pooled)

    def contributions(self, inputs: ValueInput, agents: int) -> tuple[Tensor, Tensor]:
        """Split the pooled sum into per-agent terms [batch, agents, width] and the rest [batch, width]."""
        batch, width = len(inputs.major[0].rows), self.combine.in_features
        own, rest = [], [self.offset.new_zeros(batch, width)]
        for pool, entities in zip(self.pools, inputs.major + inputs.minor, strict=True):
            if entities.present.shape[1] == agents:
                own.append(pool.each(entities))  # type: ignore[operator]
            else:
                rest.append(pool(entities))
        own = own or [rest[0][:, None].expand(-1, agents, -1)]
        return sum(own[1:], own[0]), sum(rest[1:], rest[0])

    def read_off(self, pooled: Tensor) -> Tensor:
        """Return the cost-to-go [batch] for the `pooled` sum [batch, width]."""
        if self.quadratic is not None:
            smooth = fp32(self.output, pooled + smoothly([self.combine], pooled))
            square = fp32(self.quadratic_output, linear(self.quadratic, pooled).square())
            return self.offset + self.scale * (smooth + square)[:, 0]
        hidden = pooled + activated([self.combine], pooled)
        return self.offset + self.scale * fp32(self.output, hidden)[:, 0]
