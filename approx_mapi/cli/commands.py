"""What each command does with its arguments, and what it prints."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from approx_mapi import exact
from approx_mapi.analysis import conformance, evaluation, exporting
from approx_mapi.analysis.evaluation import with_interval
from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import CONFIG_SUFFIXES, overridden, presets, read_settings
from approx_mapi.core.hardware import compiled, resolve_device
from approx_mapi.core.problem import Policy, Problem
from approx_mapi.core.rollout import Rollout
from approx_mapi.errors import MapiError
from approx_mapi.storage import catalog
from approx_mapi.storage.checkpoint import open_policy

Overrides = Mapping[str, Any]


def train(arguments: Namespace, overrides: Overrides) -> None:
    if arguments.resume and (arguments.source or arguments.out):
        raise MapiError("--resume takes its settings from the run's folder: drop the preset and --out")
    if not arguments.resume and not arguments.out:
        raise MapiError("--out: name a folder for the run, or continue one with --resume")
    from approx_mapi.training import run  # TensorBoard and Matplotlib are slow to import

    with redirect_stdout(sys.stderr):
        if arguments.resume:
            summary = run.resume(arguments.resume, **overrides)
        else:
            summary = run.train(arguments.source or "spiders", arguments.out, **overrides)
    if summary:
        best = Path(arguments.resume or arguments.out) / "best.ckpt"
        verdict = "Learned" if summary["beats_base"] else "No iterate beat the base policy. The best of them is"
        ending = f"{verdict} {best} (iteration {summary['best_iteration']} of {summary['iterations']})."
        _show(arguments, summary, f"{_table(summary['policies'], summary['episodes'])}\n{ending}")


def evaluate(arguments: Namespace, overrides: Overrides) -> None:
    with redirect_stdout(sys.stderr):  # a user's problem may print
        problem, settings, policies = _open_policies(arguments, overrides, ["base"])
        episodes = arguments.episodes
        if episodes is None:
            episodes = evaluation.default_episodes(problem, any(isinstance(it, Rollout) for it in policies.values()))
        evaluation.checked_episodes(episodes)
        solved = exact.solve(problem) if arguments.exact else None
        optimum, base = (solved["optimal"], solved["base"]) if solved else (settings.optimum, None)
        results = evaluation.evaluate(problem, policies, episodes, arguments.seed, optimum, exact_base=base)
    _show(
        arguments,
        {"episodes": episodes, "policies": results} | ({"exact": solved} if solved else {}),
        _table(results, episodes),
    )


def solve(arguments: Namespace, overrides: Overrides) -> None:
    if not 0 < arguments.memory_gb < 1e6:
        raise MapiError(f"--memory-gb: must be a positive number, got {arguments.memory_gb}")
    with redirect_stdout(sys.stderr):
        costs = exact.solve(_open_problem(arguments.source, overrides)[0], arguments.memory_gb)
    lines = [f"{name.replace('_', '-'):<16}{costs[name]:.4f}" for name in ("base", "agent_by_agent", "optimal")]
    _show(arguments, costs, "\n".join([f"Exact costs on {costs['states']:,} states", *lines]))


def check(arguments: Namespace, overrides: Overrides) -> None:
    conformance.check(_open_problem(arguments.source, overrides, checked=False)[0])
    print("No fault found.")


def render(arguments: Namespace, overrides: Overrides) -> None:
    from approx_mapi.analysis import pictures

    if Path(arguments.out).suffix.lower() != ".gif":
        raise MapiError(f"--out: the name must end in .gif, got {arguments.out}")
    problem, _, policies = _open_policies(arguments, overrides, ["base", "rollout"])
    pictures.render(problem, policies, arguments.out, arguments.seed, arguments.stages)
    print(f"Wrote {arguments.out}")


def report(arguments: Namespace, overrides: Overrides) -> None:
    from approx_mapi.analysis import reporting

    print("Wrote {} and {}".format(*reporting.report(arguments.runs, arguments.out)))


def export(arguments: Namespace, overrides: Overrides) -> None:
    policy = open_policy(_checkpoint_in(Path(arguments.source)), {**overrides, "device": "cpu"}, None, arguments.trust)
    inputs = exporting.export(policy, arguments.out)
    print(
        f"Wrote {arguments.out}. Its inputs, in order:",
        *(f"  {name}: {kind}" for name, kind in inputs.items()),
        sep="\n",
    )


def _checkpoint_in(path: Path) -> Path:
    return path / "best.ckpt" if path.is_dir() else path


def _open_problem(source: str, overrides: Overrides, checked: bool = True) -> tuple[Problem, Settings]:
    problem, settings = catalog.build(overridden(read_settings(source), overrides))
    if checked and not catalog.is_built_in(settings.problem):
        conformance.check(problem)
    return problem, settings


def _open_policies(
    arguments: Namespace, overrides: Overrides, untrained: list[str]
) -> tuple[Problem, Settings, dict[str, Policy]]:
    """The problem and the policies asked for. Without a checkpoint, the default ones are `untrained`."""
    shared = {name.removeprefix("rollout."): value for name, value in overrides.items() if name.startswith("rollout.")}
    overrides = {name: value for name, value in overrides.items() if not name.startswith("rollout.")}
    path, network = Path(arguments.source), None
    if arguments.source in presets() or path.suffix.lower() in CONFIG_SUFFIXES or not (path.suffix or path.exists()):
        problem, settings = _open_problem(arguments.source, overrides)
        problem = problem.to(resolve_device(settings.device))
    else:
        network = open_policy(_checkpoint_in(path), overrides, None, arguments.trust)
        problem, settings = network.problem, network.settings
    problem = compiled(problem) if settings.compile else problem
    names = arguments.policy or (untrained if network is None else ["base", "network"])
    return (
        problem,
        settings,
        {name: evaluation.named_policy(name, problem, network, settings.rollout, shared) for name in names},
    )


def _show(arguments: Namespace, result: Mapping[str, Any], text: str) -> None:
    print(json.dumps(result, indent=2) if arguments.json else text)


def _table(results: Mapping[str, Mapping[str, Any]], episodes: int) -> str:
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "cost": ("cost", lambda it: with_interval(it["cost"], it["ci95"])),
        "difference": (
            f"vs {next(iter(results))}",
            lambda it: with_interval(it["difference"], it["difference_ci95"], "+"),
        ),
        "gap_closed": ("gap closed", "{gap_closed:.1%}".format_map),
        "truncated": ("cut", "{truncated}".format_map),
        "q_factors_per_decision": ("Q-factors/decision", "{q_factors_per_decision:,.0f}".format_map),
        "decisions_per_second": ("decisions/s", "{decisions_per_second:,.0f}".format_map),
    }
    shown = {key: column for key, column in columns.items() if any(key in result for result in results.values())}
    rows = [["policy", *(heading for heading, _ in shown.values())]]
    for name, result in results.items():
        rows.append([name, *(form(result) if key in result else "" for key, (_, form) in shown.items())])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join([f"{episodes:,} fresh episodes, 95% intervals", *lines])
