"""Find where a policy departs from the base policy over whole episodes, and what each kind of departure gains.

At a state that the policy visits, the agents switch in turn from their base controls to their learned ones, and the
base policy acts from then on. Each agent is credited with the cost that its switch saves. Over an episode, the credits
sum in expectation to the policy's gain (the performance difference lemma), so sampled states estimate it without bias.
"""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from approx_mapi.analysis import evaluation
from approx_mapi.analysis.progress import PATIENCE, ProgressBar
from approx_mapi.config.files import write_atomically
from approx_mapi.config.validation import whole_number
from approx_mapi.contract.adapter import for_branching, reader_of
from approx_mapi.contract.problem import Policy, Problem, ProblemPolicy
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, concatenate, slices, take
from approx_mapi.errors import MapiError
from approx_mapi.rollout.explanation import QSampler, waves
from approx_mapi.runtime import clock, noise
from approx_mapi.runtime.intervals import interval
from approx_mapi.simulation.episodes import chunk_size, start_states
from approx_mapi.simulation.lengths import episode_cap
from approx_mapi.simulation.long_run import WARM_UP_SHARE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from approx_mapi.contract.simulator import Simulator

_EPISODES = 2048
_SECONDS = 60.0
_STATES_PER_EPISODE = 8
_MIN_SHIFT = 0.3
"""A state field characterises a kind of departure if its mean there is shifted by this many standard deviations."""
_MIN_EPISODES_FOR_SHIFT = 30
MOST_SHOWN = 12


class Departures(TypedDict):
    """A summary of one group of departures from the base policy. Intervals are 95% half-widths."""

    name: str
    share: float
    """Their fraction of the agents' choices, with later stages discounted as costs are."""
    share_ci95: float
    gain: float
    """The cost saved or reward earned per episode, or per stage under `average`."""
    gain_ci95: float
    gain_each: float
    where: str
    """Describes the state field that best distinguishes these departures. Empty if none does."""


class Explanation(TypedDict):
    episodes: int
    unit: str
    total: Departures
    kinds: list[Departures]
    """Departures grouped by base control and learned control, with the largest gain or loss first."""
    agents: list[Departures]


class _Sample(NamedTuple):
    """States sampled from episodes. Each represents `weight` stages."""

    weight: Tensor  # [episodes, states]
    base: Tensor  # [episodes, states, agents]
    learned: Tensor  # [episodes, states, agents]
    credit: Tensor  # [episodes, states, agents]
    fields: Tensor  # [episodes, states, numbers]


def explain(
    policy: Policy,
    path: str | Path | None = None,
    *,
    problem: "Problem | Simulator | None" = None,
    episodes: int | None = None,
    seed: int = 0,
    quiet: bool = False,
) -> Explanation:
    """Return where `policy` departs from the base policy, how often, and what that gains. `path` names a PNG to write.

    A trained policy or a `Rollout` needs no `problem`. `episodes` defaults to 2,048, or as many as fit in about
    a minute.
    """
    given = policy.problem if problem is None and isinstance(policy, ProblemPolicy) else problem
    if given is None or not callable(policy):
        raise MapiError("explain takes a trained policy, a Rollout, or a function together with problem=...")
    if path is not None and Path(path).suffix.lower() != ".png":
        raise MapiError(f"the picture's name must end in .png, got {path}")
    (problem, named), seed = evaluation.taken_in(given, {"it": policy}), whole_number("seed", seed)
    problem = for_branching(evaluation.as_played_by(named["it"], problem))
    wanted = _EPISODES if episodes is None else evaluation.checked_episodes(episodes)
    acting, parts = evaluation.guarded(problem, named["it"], "the policy"), []
    with ProgressBar("explaining", quiet, PATIENCE) as bar, noise.seeded("departures", seed), torch.no_grad():
        cap, sampler = episode_cap(problem), QSampler(problem, problem.base_policy)
        for wave in waves(wanted, _SECONDS if episodes is None else math.inf):
            for part in slices(wave.stop - wave.start, max(1, chunk_size(problem) // _STATES_PER_EPISODE)):
                parts.append(_sampled(problem, acting, sampler, part.stop - part.start, cap))
                bar.status, bar.done = f"{wave.start + part.stop:,} episodes", (wave.start + part.stop) / wanted
    explanation = _summed(problem, *_joined(parts))
    if path is not None:
        write_atomically(Path(path), _png(explanation))
    return explanation


def _sampled(problem: Problem, policy: Policy, sampler: QSampler, episodes: int, cap: int) -> tuple[_Sample, list[str]]:
    """Sample states from new episodes. Return the sample and the names of the columns of its `fields`."""
    state, learned, weight = _visited(problem, policy, episodes, cap)
    base = problem.base_policy(state).to(learned.dtype).where(weight[:, None] > 0, learned)
    fields = dict(reader_of(problem).leaves(state)) | ({} if problem.horizon is None else {"stage": state.stage})
    numbers = torch.cat([field.reshape(len(weight), -1).float().nan_to_num(0, 0, 0) for field in fields.values()], 1)
    names = [f"{name}{list(index) if index else ''}" for name, field in fields.items() for index in _indices(field)]
    columns = (weight, base, learned, _credits(sampler, state, base, learned), numbers)
    return _Sample(*(column.unflatten(0, (episodes, _STATES_PER_EPISODE)) for column in columns)), names


def _joined(parts: Sequence[tuple[_Sample, list[str]]]) -> tuple[_Sample, list[str]]:
    """Concatenate `parts` on the CPU. A simulator's lists may differ in length between parts; missing values are 0."""
    columns = {name: place for place, name in enumerate(dict.fromkeys(name for _, names in parts for name in names))}
    widened = []
    for sample, names in parts:
        fields = sample.fields.new_zeros(*sample.weight.shape, len(columns))
        fields[..., [columns[name] for name in names]] = sample.fields
        widened.append(sample._replace(fields=fields))
    return _Sample(*(torch.cat(tensors).cpu() for tensors in zip(*widened, strict=True))), list(columns)


def _indices(field: Tensor) -> list[list[int]]:
    return torch.ones(field.shape[1:], device="cpu").nonzero().tolist()


def _visited(problem: Problem, policy: Policy, episodes: int, cap: int) -> tuple[State, Tensor, Tensor]:
    """Play episodes and sample a few states of each by stage weight. Return the states, controls and weights."""
    device, state = problem.device, start_states(problem, episodes)
    rows, keys = torch.arange(episodes, device=device), noise.new_keys(episodes, device)
    total, held = torch.zeros(episodes, dtype=torch.float64, device=device), 0
    # Weighted reservoir sampling: each slot holds the index of one of the kept states.
    slots, states, controls = rows.new_zeros(episodes, _STATES_PER_EPISODE), [], []
    warm_up = int(WARM_UP_SHARE * cap)
    for stage in range(cap):
        clock.tick()
        live = (~ended(problem, state)).nonzero()[:, 0]
        if len(live) == 0:
            break
        state, rows = take(state, live), rows[live]
        chosen = policy(state)
        if weight := (stage >= warm_up) / (cap - warm_up) if problem.average else problem.discount**stage:
            total[rows] += weight
            replaces = torch.rand(len(rows), _STATES_PER_EPISODE, device=device) * total[rows, None] < weight
            kept = replaces.any(1)
            slots[rows] = (held + kept.cumsum(0) - 1)[:, None].where(replaces, slots[rows])
            states.append(take(state, kept.nonzero()[:, 0]))
            controls.append(chosen[kept])
            held += len(controls[-1])
        draws = noise.uniform(keys[rows], noise.salts(stage, problem.noise_size, device))
        state = advance(problem, state, chosen, draws)[0]
    if not states:  # every episode started in a terminal state
        states, controls = [state], [problem.base_policy(state)]
    weights = (total / _STATES_PER_EPISODE).repeat_interleave(_STATES_PER_EPISODE)
    return take(concatenate(states), slots.flatten()), torch.cat(controls)[slots.flatten()], weights


def _credits(sampler: QSampler, state: State, base: Tensor, learned: Tensor) -> Tensor:
    """Return the cost that each agent's switch saves [batch, agents]. Those feasible only together split it evenly."""
    problem, differs = sampler.problem, base != learned
    team = torch.arange(problem.team_size, device=base.device)
    # In turn t, the first t agents have switched. A turn is simulated only if it differs from the previous one.
    rows, turns = torch.cat([differs.any(1, keepdim=True), differs], 1).nonzero().T
    joint = learned[rows].where(team < turns[:, None], base[rows])
    if problem.defines("feasible") and len(rows):
        fits = problem.feasible(take(state, rows), joint)
        rows, turns, joint = rows[fits], turns[fits], joint[fits]
    costs = sampler(state, rows, joint, noise.new_keys(len(base), base.device)[rows])
    changed = (joint[1:] != joint[:-1]) & (rows[1:] == rows[:-1])[:, None]
    shares = changed * ((costs[:-1] - costs[1:]) / changed.sum(1).clamp(min=1))[:, None]
    return costs.new_zeros(base.shape).index_add_(0, rows[1:], shares)


def _summed(problem: Problem, sample: _Sample, names: Sequence[str]) -> Explanation:
    base, learned, agents = sample.base, sample.learned, problem.team_size
    if not sample.credit.isfinite().all():
        raise MapiError("the policy met a cost that is NaN or infinite")
    differs, team = base != learned, torch.arange(agents, device="cpu")
    if problem.control_ranges is None:
        pairs = torch.stack([base[differs], learned[differs]], 1).unique(dim=0).tolist() if differs.any() else []
        members = ((f"{new} instead of {old}", (base == old) & (learned == new)) for old, new in pairs)
        kinds = [_departures(name, among, agents, sample, names) for name, among in members]
    else:
        sides = {"higher": learned > base, "lower": learned < base}
        kinds = [_departures(name, among, agents, sample, names) for name, among in sides.items() if among.any()]
    return Explanation(
        episodes=len(base),
        unit=("reward earned" if problem.maximize else "cost saved")
        + (" in a stage" if problem.average else " in an episode"),
        total=_departures("all", differs, agents, sample, names),
        kinds=sorted(kinds, key=lambda kind: -abs(kind["gain"])),
        agents=[_departures(f"agent {agent}", differs & (team == agent), 1, sample, names) for agent in range(agents)],
    )


def _departures(name: str, among: Tensor, agents: int, sample: _Sample, names: Sequence[str]) -> Departures:
    """Summarise the choices in the mask `among` [episodes, states, agents], which covers a group of `agents` agents."""
    counts, choices = (among.sum(2) * sample.weight).sum(1), agents * sample.weight.sum(1)
    gains = ((sample.credit * among).sum(2) * sample.weight).sum(1)
    mean_choices = float(choices.mean()) or 1.0
    share = float(counts.mean()) / mean_choices
    return Departures(
        name=name,
        share=share,
        share_ci95=interval(counts - share * choices) / mean_choices,
        gain=float(gains.mean()),
        gain_ci95=interval(gains),
        gain_each=float(gains.sum()) / (float(counts.sum()) or 1.0),
        where=_distinguishing_field(among.any(2), sample, names),
    )


def _distinguishing_field(selected: Tensor, sample: _Sample, names: Sequence[str]) -> str:
    """Describe the field whose mean is most shifted at the `selected` states [episodes, states], if any stands out."""
    if selected.any(1).sum() < _MIN_EPISODES_FOR_SHIFT:
        return ""
    fields, weight = sample.fields.flatten(0, 1), sample.weight.flatten().float()
    usual, special = (weights / weights.sum() @ fields for weights in (weight, weight * selected.flatten()))
    deviation = (weight / weight.sum() @ (fields - usual).square()).sqrt()
    shift, column = ((special - usual).abs() / (deviation + 1e-4 * usual.abs())).nan_to_num(0, 0).max(0)
    return f"{names[int(column)]} averages {special[column]:.3g}, not {usual[column]:.3g}" if shift > _MIN_SHIFT else ""


def _png(explanation: Explanation) -> bytes:
    from matplotlib.figure import Figure  # slow to import

    kinds = [explanation["total"], *explanation["kinds"][:MOST_SHOWN]]
    agents = sorted(explanation["agents"], key=lambda agent: -abs(agent["gain"]))[:MOST_SHOWN]
    groups = [kinds, [agent for agent in explanation["agents"] if agent in agents]]
    heights = [0.9 + 0.38 * len(group) for group in groups]
    figure = Figure((9, sum(heights) + 0.4), dpi=120, layout="constrained")
    rows: Any = figure.subplots(2, 2, sharey="row", height_ratios=heights)
    for (left, right), group in zip(rows, groups, strict=True):
        _bars(left, [(100 * row["share"], 100 * row["share_ci95"]) for row in group], "% of choices", "0.6")
        _bars(right, [(row["gain"], row["gain_ci95"]) for row in group], explanation["unit"], "tab:blue")
        labels = [f"{row['name']}\n{row['where']}".strip() for row in group]
        left.set_yticks(range(len(group)), labels, parse_math=False, fontsize=8)
        left.invert_yaxis()
    figure.suptitle(f"Departures from the base policy: {explanation['episodes']:,} episodes, 95% intervals")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _bars(axes: "Axes", estimates: Sequence[tuple[float, float]], label: str, colour: str) -> None:
    means, intervals = zip(*estimates, strict=True)
    axes.barh(range(len(means)), means, xerr=intervals, color=[colour if mean >= 0 else "tab:red" for mean in means])
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel(label)
    axes.spines[["top", "right"]].set_visible(False)
