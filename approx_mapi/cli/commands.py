"""The commands' implementations. Each takes the parsed arguments and setting overrides, and returns text to print."""

import json
import sys
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from approx_mapi.analysis import conformance, evaluation, explaining, exporting
from approx_mapi.analysis.opening import open_problem
from approx_mapi.cli import tables
from approx_mapi.config import documents
from approx_mapi.config.files import read_text
from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import CONFIG_SUFFIXES, is_environment_id, overridden, presets, read_settings
from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.controls import as_list, require_choice
from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.states import State
from approx_mapi.errors import MapiError
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.rollout.explanation import explain_state
from approx_mapi.rollout.online import Rollout
from approx_mapi.runtime import noise
from approx_mapi.runtime.memory import tune_own_process
from approx_mapi.simulation.compiling import compiled
from approx_mapi.simulation.placement import device_for
from approx_mapi.storage import catalog
from approx_mapi.storage.checkpoint import open_policy

Overrides = Mapping[str, Any]


def train(arguments: Namespace, overrides: Overrides) -> str:
    if arguments.resume and (arguments.source or arguments.out):
        raise MapiError("--resume takes its settings from the run's folder: drop the preset and --out")
    if not arguments.resume and not arguments.out:
        raise MapiError("--out: name a folder for the run, or continue one with --resume")
    from approx_mapi.training import run  # TensorBoard and Matplotlib are slow to import

    tune_own_process()
    if arguments.resume:
        summary = run.resume(arguments.resume, **overrides)
    else:
        summary = run.train(arguments.source or "spiders", arguments.out, **overrides)
    if not summary:
        return ""
    best = Path(arguments.resume or arguments.out) / "best.ckpt"
    iterate = f"iteration {summary['best_iteration']} of {summary['iterations']}"
    if summary["beats_base"]:
        ending = f"Learned {best} ({iterate})."
    elif summary["best_iteration"]:
        ending = f"{best} holds {iterate}, which is not sure to beat the base policy.\n{summary['advice']}"
    else:
        ending = f"No iterate beat the base policy; {best} holds the base policy.\n{summary['advice']}"
    table = tables.of_policies(summary["policies"], summary["episodes"]) if summary["episodes"] else ""
    return _shown(arguments, summary, f"{table}\n{tables.of_seconds(summary['seconds_in'])}\n{ending}".lstrip())


def evaluate(arguments: Namespace, overrides: Overrides) -> str:
    problem, settings, policies = _open_policies(arguments, overrides, ["base"], ["base", "network"])
    episodes = arguments.episodes
    if episodes is None:
        episodes = evaluation.default_episodes(
            problem, any(isinstance(policy, Rollout) for policy in policies.values())
        )
    evaluation.checked_episodes(episodes)
    solved = _solved(problem) if arguments.exact else None
    optimum, base = (solved["optimal"], solved["base"]) if solved else (settings.optimum, None)
    results = evaluation.evaluate(problem, policies, episodes, arguments.seed, optimum, exact_base=base)
    output = {"episodes": episodes, "policies": results} | ({"exact": solved} if solved else {})
    return _shown(arguments, output, tables.of_policies(results, episodes))


def decide(arguments: Namespace, overrides: Overrides) -> str:
    problem, policy = _open_one_policy(arguments, overrides)
    with noise.seeded("decision", arguments.seed):
        require_choice(problem, state := _read_state(problem, arguments))
        return json.dumps(as_list(problem, policy(state)[0]))


def explain(arguments: Namespace, overrides: Overrides) -> str:
    inapplicable = ("stage", "samples") if arguments.state is None else ("episodes", "out")
    if misplaced := [name for name in inapplicable if getattr(arguments, name) is not None]:
        raise MapiError(f"--{misplaced[0]}: goes only with{'out' * (arguments.state is not None)} --state")
    problem, policy = _open_one_policy(arguments, overrides)
    if arguments.state is not None:
        state, value = _read_state(problem, arguments), policy.true_value if isinstance(policy, NetworkPolicy) else None
        choices = explain_state(problem, policy, state, arguments.samples, arguments.seed, value)
        return _shown(arguments, choices, tables.of_choices(choices, problem.maximize))
    out = arguments.out or "explain.png"
    explanation = explaining.explain(policy, out, problem=problem, episodes=arguments.episodes, seed=arguments.seed)
    return _shown(arguments, explanation, f"{tables.of_departures(explanation)}\nWrote {out}")


def solve(arguments: Namespace, overrides: Overrides) -> str:
    if not 0 < arguments.memory_gb < 1e6:
        raise MapiError(f"--memory-gb: must be a positive number, got {arguments.memory_gb}")
    problem = open_problem(_settings(arguments, overrides))[0]
    costs, names = _solved(problem, arguments.memory_gb), ("base", "agent_by_agent", "optimal")
    shown = {name: 0.0 - costs[name] if problem.maximize else costs[name] for name in names}
    heading = f"Exact {'rewards' if problem.maximize else 'costs'} on {costs['states']:,} states"
    lines = [f"{name.replace('_', '-'):<16}{value:.4f}" for name, value in shown.items()]
    return _shown(arguments, {**costs, "reward": shown} if problem.maximize else costs, "\n".join([heading, *lines]))


def check(arguments: Namespace, overrides: Overrides) -> str:
    return str(conformance.check(catalog.build(_settings(arguments, overrides))[0]))


def render(arguments: Namespace, overrides: Overrides) -> str:
    from approx_mapi.analysis import pictures

    if Path(arguments.out).suffix.lower() != ".gif":
        raise MapiError(f"--out: the name must end in .gif, got {arguments.out}")
    problem, _, policies = _open_policies(arguments, overrides, ["base", "rollout"], ["base", "network"])
    pictures.render(problem, policies, arguments.out, arguments.seed, arguments.stages)
    return f"Wrote {arguments.out}"


def report(arguments: Namespace, overrides: Overrides) -> str:
    from approx_mapi.analysis import reporting

    return "Wrote {} and {}".format(*reporting.report(arguments.runs, arguments.out))


def export(arguments: Namespace, overrides: Overrides) -> str:
    policy = open_policy(_checkpoint_in(Path(arguments.source)), {**overrides, "device": "cpu"}, None, arguments.trust)
    described = exporting.export(policy, arguments.out, per_agent=arguments.per_agent)
    inputs = (f"  {name}: {kind}" for name, kind in described.items())
    return "\n".join([f"Wrote {arguments.out}. Its inputs, in order:", *inputs])


def _solved(problem: Problem, *memory_gb: float) -> Mapping[str, Any]:
    from approx_mapi import exact

    return exact.solve(problem, *memory_gb)


def _read_state(problem: Problem, arguments: Namespace) -> State:
    """Parse `--state` as a batch of one. It is JSON or YAML text, the name of such a file, or - for standard input."""
    text = arguments.state
    if text == "-":
        text = sys.stdin.read()
    elif Path(text).suffix.lower() in CONFIG_SUFFIXES:
        text = read_text(Path(text))
    return reader_of(problem).batch_of_one(documents.parse(text, "--state"), arguments.stage)


def _checkpoint_in(path: Path) -> Path:
    return path / "best.ckpt" if path.is_dir() else path


def _settings(arguments: Namespace, overrides: Overrides) -> Settings:
    if arguments.source is None and "problem.name" not in overrides:
        raise MapiError("name a preset or a config file, or your problem with --problem.name=FILE.py:CLASS")
    return overridden(Settings() if arguments.source is None else read_settings(arguments.source), overrides)


def _open_one_policy(arguments: Namespace, overrides: Overrides) -> tuple[Problem, Policy]:
    problem, _, policies = _open_policies(arguments, overrides, ["rollout"], ["network"])
    return problem, next(iter(policies.values()))


def _open_policies(
    arguments: Namespace, overrides: Overrides, untrained: list[str], trained: list[str]
) -> tuple[Problem, Settings, dict[str, Policy]]:
    """Return the problem, settings and policies. The default is `trained` for a checkpoint, else `untrained`."""
    shared = {name.removeprefix("rollout."): value for name, value in overrides.items() if name.startswith("rollout.")}
    overrides = {name: value for name, value in overrides.items() if not name.startswith("rollout.")}
    path, network = Path(arguments.source), None
    is_named = arguments.source in presets() or (is_environment_id(arguments.source) and not path.exists())
    if is_named or path.suffix.lower() in CONFIG_SUFFIXES or not (path.suffix or path.exists()):
        problem, settings = open_problem(_settings(arguments, overrides))
        problem = problem.to(device_for(problem, settings.device))
    else:
        network = open_policy(_checkpoint_in(path), overrides, None, arguments.trust)
        problem, settings = network.problem, network.settings
    problem = compiled(problem) if settings.compile else problem
    names = arguments.policy or (untrained if network is None else trained)
    return (
        problem,
        settings,
        {name: evaluation.named_policy(name, problem, network, settings.rollout, shared) for name in names},
    )


def _shown(arguments: Namespace, result: object, text: str) -> str:
    return json.dumps(result, indent=2) if arguments.json else text
