"""Where a policy departs from the base policy over whole episodes, and what each kind of departure gains.

At a state that the policy visits, the agents change from their base controls to their learned ones in turn, and
the base policy acts from then on. Each is credited with what its change saves. Over an episode these credits add up
to the policy's whole gain (the performance difference lemma), so a sample of its states estimates them without bias.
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

_EPISODES, _SECONDS = 2048, 60.0
_STATES_AN_EPISODE = 8
_TELLING_SHIFT, _ENOUGH_TO_TELL = 0.3, 30
"""A field marks a kind of departure if its mean there is this many deviations off, over this many episodes."""
MOST_SHOWN = 12


class Departures(TypedDict):
    """Some of a policy's departures from the base policy. Intervals are half-widths at 95%."""

    name: str
    share: float
    """Of the agents' choices, with later stages discounted as their costs are."""
    share_ci95: float
    gain: float
    """What they save, or earn, in an episode; under `average`, in a stage."""
    gain_ci95: float
    gain_each: float
    where: str
    """The field of the state that marks them most, if any does."""


class Explanation(TypedDict):
    episodes: int
    unit: str
    total: Departures
    kinds: list[Departures]
    """By the base control and the learned one, with the greatest gain or loss first."""
    agents: list[Departures]


class _Sample(NamedTuple):
    """States drawn from episodes. Each stands for `weight` stages."""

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
    """Where `policy` departs from the base policy, how often, and what that gains. `path` names a PNG to write.

    A trained policy or a `Rollout` knows its `problem`. Without `episodes`, there are 2,048, or as many as fit in
    about a minute.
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
            for part in slices(wave.stop - wave.start, max(1, chunk_size(problem) // _STATES_AN_EPISODE)):
                parts.append(_sampled(problem, acting, sampler, part.stop - part.start, cap))
                bar.status, bar.done = f"{wave.start + part.stop:,} episodes", (wave.start + part.stop) / wanted
    explanation = _summed(problem, *_joined(parts))
    if path is not None:
        write_atomically(Path(path), _png(explanation))
    return explanation


def _sampled(problem: Problem, policy: Policy, sampler: QSampler, episodes: int, cap: int) -> tuple[_Sample, list[str]]:
    """A sample of new episodes, and the names of its numbers."""
    state, learned, weight = _visited(problem, policy, episodes, cap)
    base = problem.base_policy(state).to(learned.dtype).where(weight[:, None] > 0, learned)
    fields = dict(reader_of(problem).leaves(state)) | ({} if problem.horizon is None else {"stage": state.stage})
    numbers = torch.cat([it.reshape(len(weight), -1).float().nan_to_num(0, 0, 0) for it in fields.values()], 1)
    names = [f"{name}{list(at) if at else ''}" for name, it in fields.items() for at in _places(it)]
    columns = (weight, base, learned, _credits(sampler, state, base, learned), numbers)
    return _Sample(*(it.unflatten(0, (episodes, _STATES_AN_EPISODE)) for it in columns)), names


def _joined(parts: Sequence[tuple[_Sample, list[str]]]) -> tuple[_Sample, list[str]]:
    """All parts on the CPU. A simulator's lists may be longer in one than in another; what is missing counts as 0."""
    columns = {name: place for place, name in enumerate(dict.fromkeys(name for _, names in parts for name in names))}
    widened = []
    for sample, names in parts:
        fields = sample.fields.new_zeros(*sample.weight.shape, len(columns))
        fields[..., [columns[name] for name in names]] = sample.fields
        widened.append(sample._replace(fields=fields))
    return _Sample(*(torch.cat(it).cpu() for it in zip(*widened, strict=True))), list(columns)


def _places(field: Tensor) -> list[list[int]]:
    return torch.ones(field.shape[1:], device="cpu").nonzero().tolist()


def _visited(problem: Problem, policy: Policy, episodes: int, cap: int) -> tuple[State, Tensor, Tensor]:
    """A few states of each episode, drawn by the weight of their stage, with their controls and their weights."""
    device, state = problem.device, start_states(problem, episodes)
    rows, keys = torch.arange(episodes, device=device), noise.new_keys(episodes, device)
    total, held = torch.zeros(episodes, dtype=torch.float64, device=device), 0
    # A reservoir: each slot points at one of the states that have been kept.
    slots, states, controls = rows.new_zeros(episodes, _STATES_AN_EPISODE), [], []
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
            replaces = torch.rand(len(rows), _STATES_AN_EPISODE, device=device) * total[rows, None] < weight
            kept = replaces.any(1)
            slots[rows] = (held + kept.cumsum(0) - 1)[:, None].where(replaces, slots[rows])
            states.append(take(state, kept.nonzero()[:, 0]))
            controls.append(chosen[kept])
            held += len(controls[-1])
        draws = noise.uniform(keys[rows], noise.salts(stage, problem.noise_size, device))
        state = advance(problem, state, chosen, draws)[0]
    if not states:  # these episodes all began at their end
        states, controls = [state], [problem.base_policy(state)]
    weights = (total / _STATES_AN_EPISODE).repeat_interleave(_STATES_AN_EPISODE)
    return take(concatenate(states), slots.flatten()), torch.cat(controls)[slots.flatten()], weights


def _credits(sampler: QSampler, state: State, base: Tensor, learned: Tensor) -> Tensor:
    """What each agent's change saves [batch, agents]. Changes that are feasible only together share alike."""
    problem, differs = sampler.problem, base != learned
    team = torch.arange(problem.team_size, device=base.device)
    # Turn t has the first t agents changed. It is simulated if it differs from the turn before.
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
        agents=[_departures(f"agent {it}", differs & (team == it), 1, sample, names) for it in range(agents)],
    )


def _departures(name: str, among: Tensor, agents: int, sample: _Sample, names: Sequence[str]) -> Departures:
    """The sums over the choices `among` [episodes, states, agents], which are those of so many `agents`."""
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
        where=_mark(among.any(2), sample, names),
    )


def _mark(there: Tensor, sample: _Sample, names: Sequence[str]) -> str:
    """The number of the state whose mean is furthest from its usual one at the states `there` [episodes, states]."""
    if there.any(1).sum() < _ENOUGH_TO_TELL:
        return ""
    fields, weight = sample.fields.flatten(0, 1), sample.weight.flatten().float()
    usual, special = (it / it.sum() @ fields for it in (weight, weight * there.flatten()))
    deviation = (weight / weight.sum() @ (fields - usual).square()).sqrt()
    shift, column = ((special - usual).abs() / (deviation + 1e-4 * usual.abs())).nan_to_num(0, 0).max(0)
    return (
        f"{names[int(column)]} averages {special[column]:.3g}, not {usual[column]:.3g}"
        if shift > _TELLING_SHIFT
        else ""
    )


def _png(explanation: Explanation) -> bytes:
    from matplotlib.figure import Figure  # slow to import

    kinds = [explanation["total"], *explanation["kinds"][:MOST_SHOWN]]
    agents = sorted(explanation["agents"], key=lambda it: -abs(it["gain"]))[:MOST_SHOWN]
    groups = [kinds, [it for it in explanation["agents"] if it in agents]]
    heights = [0.9 + 0.38 * len(group) for group in groups]
    figure = Figure((9, sum(heights) + 0.4), dpi=120, layout="constrained")
    rows: Any = figure.subplots(2, 2, sharey="row", height_ratios=heights)
    for (left, right), group in zip(rows, groups, strict=True):
        _bars(left, [(100 * it["share"], 100 * it["share_ci95"]) for it in group], "% of choices", "0.6")
        _bars(right, [(it["gain"], it["gain_ci95"]) for it in group], explanation["unit"], "tab:blue")
        labels = [f"{it['name']}\n{it['where']}".strip() for it in group]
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
