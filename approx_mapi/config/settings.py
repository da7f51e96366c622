"""The definition of every setting. Config files, flags, help text and the settings page are derived from it."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic.fields import FieldInfo

from approx_mapi.config.validation import Discount, Integer, Real, Stages, explain
from approx_mapi.errors import MapiError, unknown

MAX_BATCH = 10_000_000
MAX_SAMPLES = 10_000
SOLVE_MEMORY_GB = 4.0
DEFAULT_MINUTES = 3.0
_RETIRED = "has no effect; it is accepted for the sake of existing configs"

Positive = Annotated[Integer, Field(ge=1)]
Few = Annotated[Integer, Field(ge=1, le=1000)]
Width = Annotated[Integer, Field(ge=4, le=2048)]
Batch = Annotated[Integer, Field(ge=1, le=100_000)]
Count = Annotated[Integer, Field(ge=16, le=MAX_BATCH)]
Episodes = Annotated[Integer, Field(ge=2, le=MAX_BATCH)]


def setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Section(BaseModel):
    """A frozen group of settings."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def parse(cls, values: object, prefix: str = "") -> Self:
        """Build from plain nested data, or raise a MapiError that names the setting at fault."""
        if not isinstance(values, Mapping):
            raise MapiError(f"{prefix.rstrip('.') or 'settings'}: expected 'key: value' pairs")
        parsed = dict(values)
        for name, value in values.items():
            if name not in cls.model_fields:
                dotted = [prefix + known for known, _ in cls.leaves()]
                misplaced = [known for known in dotted if known.endswith(f".{name}")]
                if misplaced:
                    raise MapiError(f"unknown setting '{prefix}{name}'; did you mean '{misplaced[0]}'?")
                raise unknown("setting", f"{prefix}{name}", (prefix + known for known in cls.model_fields))
            default = cls.model_fields[name].default
            if isinstance(default, Section) and not isinstance(value, Section):
                parsed[name] = default.parse({} if value is None else value, f"{prefix}{name}.")
        try:
            return cls(**parsed)
        except ValidationError as error:
            raise explain(error, prefix) from None

    @classmethod
    def leaves(cls, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
        """Yield each setting's dotted name and field."""
        for name, field in cls.model_fields.items():
            if isinstance(field.default, Section):
                yield from field.default.leaves(f"{prefix}{name}.")
            else:
                yield prefix + name, field


class NetworkSettings(Section):
    width: Width | None = setting(None, "units in each hidden layer of the policy network")
    value_width: Width | None = setting(None, "units in each hidden layer of the value network")
    depth: Integer = setting(3, "hidden layers in each network", ge=2, le=8)
    heads: Literal["independent", "sequential"] = setting(
        "independent", "sequential heads see their predecessors' controls"
    )
    features: Literal["derived", "own"] | None = setting(
        None, "features derived from the state, or the problem's own `features` method"
    )
    smooth: bool | None = setting(None, "whether the value network has SiLU and a quadratic term, in place of ReLU")
    memory: bool = setting(False, "whether the policy remembers its episode")
    sees_base: bool | None = setting(None, "whether derived features include the base policy's controls")


class ImprovementSettings(Section):
    q_factors: Literal["auto", "simulated", "learned"] = setting(
        "auto", "simulated by branching from a state, learned from played episodes, or chosen by the run"
    )
    states: Count | None = setting(None, "states at which the policy is improved in an iteration")
    agents: Positive | None = setting(None, "agents whose controls are improved at each of those states")
    estimator: Literal["one-step", "truncated", "rollout"] = setting(
        "one-step", "simulate one step and then use the value network, a short rollout before it, or a full rollout"
    )
    stages: Stages = setting(3, "stages of the truncated estimator's rollout")
    samples: Annotated[Integer, Field(ge=1, le=MAX_SAMPLES)] | None = setting(
        None, "noise samples behind each Q-factor"
    )
    most_samples: Positive | None = setting(1, _RETIRED)
    independent: bool | None = setting(
        None, "whether agents interact only through the cost, so that one step tries a control for all"
    )
    own_costs: bool | None = setting(None, "whether learned Q-factors use each agent's own cost for credit assignment")
    selective: bool | None = setting(False, _RETIRED)
    temperature: Annotated[Real, Field(gt=0)] | None = setting(
        None, "softmax temperature of the policy, as a fraction of the mean advantage"
    )
    step: Annotated[Real, Field(gt=0, le=1)] | None = setting(
        None, "step size from the policy's current scores toward the new targets"
    )
    warm_up: Annotated[Integer, Field(ge=0)] | None = setting(
        None, "rounds over which that step size grows from zero, after imitating the base policy"
    )


class EvaluationSettings(Section):
    kind: Literal["optimistic", "full"] = setting(
        "optimistic", "a brief fit to bootstrapped returns, or a converged fit to Monte Carlo returns"
    )
    states: Count | None = setting(None, "states sampled in an iteration")
    trace: Annotated[Real, Field(ge=0, le=1)] | None = setting(None, "lambda of the optimistic targets")
    stages: Few | None = setting(None, "stages by which the sampled episodes advance in a round")
    exploration: Annotated[Real, Field(ge=0, le=1)] | None = setting(
        None, "fraction of sampled stages at which an agent acts at random"
    )
    stagger: Annotated[Integer, Field(ge=0)] | None = setting(0, _RETIRED)
    splitting: Annotated[Real, Field(ge=0, lt=1)] | None = setting(
        None, "fraction of ended episodes that are replaced by a copy of a running one (simulated Q-factors)"
    )
    far: bool | None = setting(
        None, "whether to fit relative values with adaptive scales, as a slowly mixing problem needs"
    )
    discount: Discount | None = setting(None, "discount to train with, in place of the problem's")


class FittingSettings(Section):
    learning_rate: Annotated[Real, Field(gt=0)] | None = setting(None, "initial learning rate of the networks")
    weight_decay: Annotated[Real, Field(ge=0, le=10)] | None = setting(
        None, "decoupled weight decay of the hidden layers"
    )
    policy_batch: Batch | None = setting(None, "states in a gradient step of the policy network")
    value_batch: Batch | None = setting(None, "states in a gradient step of the value network")
    policy_epochs: Few | None = setting(None, "passes over the improved states")
    value_epochs: Few | None = setting(None, "passes over the sampled states")
    replay: Few = setting(4, "rounds of improved states that the policy network's replay buffer holds")
    value_replay: Few | None = setting(None, "rounds of sampled states that the value network's replay buffer holds")


class ScoringSettings(Section):
    episodes: Episodes | None = setting(None, "episodes that score each iterate and choose the best")
    stages: Stages | None = setting(None, "maximum length of those episodes")
    final_episodes: Episodes | None = setting(None, "fresh episodes behind the reported costs")


class RolloutSettings(Section):
    """How online rollout estimates Q-factors and how its agents take turns."""

    samples: Integer = setting(20, "noise samples behind each Q-factor", ge=1, le=MAX_SAMPLES)
    truncate: Annotated[Integer, Field(ge=0)] | None = setting(None, "cut each rollout after this many stages")
    terminal: Literal["zero", "steady", "network"] = setting(
        "zero", "value after the cut: none, stage cost / (1 - discount), or the value network"
    )
    steps: Integer = setting(1, "stages of lookahead minimisation", ge=1, le=4)
    certainty_equivalent: bool = setting(False, "use the problem's nominal noise after the first stage")
    order: Literal["fixed", "random", "state", "optimised"] | list[Integer] = setting(
        "fixed", "agent order: by index, new each stage, the problem's `agent_order`, searched, or a list"
    )
    groups: Literal["all"] | list[list[Integer]] | None = setting(
        None, "agents minimised jointly, as lists; `all` is standard rollout"
    )
    radius: Annotated[Real, Field(ge=0)] | None = setting(
        None, "agents within this distance of each other choose in turn, and the others at once"
    )
    refinements: Integer = setting(
        3, "times that the search interval around a continuous control shrinks to a third", ge=0, le=12
    )
    first_improvement: bool = setting(False, "take the first control that beats the base control")
    delay: Literal["forever"] | Annotated[Integer, Field(ge=0)] = setting(
        0, "an agent does not hear this many of its nearest predecessors; `forever` is uncoordinated"
    )
    links: list[tuple[Integer, Integer]] | None = setting(None, "the only [sender, receiver] pairs that talk")
    base: Literal["base", "network"] = setting("base", "the policy to improve")
    guess: Literal["base", "network"] = setting(
        "base", "the policy that predicts a control which an agent has not heard"
    )

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        if self.groups is not None and self.order != "fixed":
            raise ValueError("groups take their turns as listed, so leave order at 'fixed'")
        if self.order == "optimised" and (self.delay != 0 or self.links is not None):
            raise ValueError("an optimised order needs full communication, so drop delay and links")
        if self.radius is not None and (self.order, self.groups, self.delay, self.links) != ("fixed", None, 0, None):
            raise ValueError("a radius sets the turns and who hears whom, so drop order, groups, delay and links")
        if self.terminal != "zero" and self.truncate is None:
            raise ValueError("a terminal value needs truncate")
        return self


class Settings(Section):
    """A problem, a budget, and the settings of the learner and of online rollout."""

    problem: dict[str, Any] = setting({}, "the problem's `name` and its own settings")
    horizon: Stages | None = setting(None, "end a problem that has no horizon after this many stages")
    optimum: Real | None = setting(None, "the optimal cost, if known: evaluations and reports compare with it")
    seed: Integer = setting(0, "seed of all randomness", ge=0, lt=2**63)
    iterations: Positive | None = setting(None, "stop after this many iterations in all")
    minutes: Annotated[Real, Field(gt=0)] | None = setting(
        None, f"stop within this time; {DEFAULT_MINUTES:g} if no budget is set"
    )
    rounds: Few | None = setting(None, "updates of both networks in an iteration, which divide its states among them")
    round_seconds: Annotated[Real, Field(gt=0)] | None = setting(None, _RETIRED)
    warm_start: str | None = setting(None, "checkpoint whose networks start the run, in place of the base policy")
    device: str = setting(
        "auto", "where to compute: auto, cpu, cuda or cuda:N", pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$"
    )
    workers: Few | None = setting(None, "processes that share a run on the CPU; by default one for each core")
    devices: Integer = setting(
        1, "processes to launch, one for each GPU; torchrun and SLURM set this themselves", ge=1, le=256
    )
    precision: Literal["auto", "fp32", "bf16"] = setting("auto", "auto takes bf16 where the hardware has it")
    compile: bool = setting(False, "run the problem through torch.compile")
    memory_mb: Annotated[Integer, Field(ge=1, le=1_000_000)] | None = setting(
        None, "working memory that sets the size of a chunk; by default 256 on a CPU, and an eighth of a GPU's"
    )
    network: NetworkSettings = NetworkSettings()
    improvement: ImprovementSettings = ImprovementSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    fitting: FittingSettings = FittingSettings()
    scoring: ScoringSettings = ScoringSettings()
    rollout: RolloutSettings = RolloutSettings()


ONLINE_POLICIES: dict[str, dict[str, Any]] = {
    "rollout": {},
    "standard": {"groups": "all"},
    "uncoordinated": {"delay": "forever"},
    "lookahead": {"base": "network", "truncate": 0, "terminal": "network", "samples": 50},
}
"""The online policies that `evaluate` knows by name, as rollout settings."""
