"""The command line: its flags, and how errors are shown. Nothing here imports torch."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Collection, Sequence
from contextlib import ExitStack, redirect_stdout, suppress
from importlib import import_module
from importlib.metadata import metadata
from typing import Any, NoReturn

from approx_mapi.analysis.progress import PATIENCE, ProgressBar
from approx_mapi.cli.interrupts import INTERRUPTED, ending_at_once
from approx_mapi.config import documents, notices
from approx_mapi.config.files import reporting
from approx_mapi.config.settings import ONLINE_POLICIES, SOLVE_MEMORY_GB, Settings
from approx_mapi.config.sources import presets
from approx_mapi.errors import MapiError, Stopped, blaming, unknown

_TEXT_SETTINGS = ("warm_start", "device", "problem.name")
_PROBLEM_FLAGS = "--problem.KEY=VALUE changes a setting of the problem. Lists are YAML: --problem.walls='[[1,2],[2,2]]'"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise MapiError(message)


def _setting_flags(parser: argparse.ArgumentParser, wanted: Collection[str]) -> None:
    """Add flags for the `wanted` settings and sections. `Settings` validates their values later."""
    for name, field in Settings.leaves():
        if name.partition(".")[0] in wanted:
            default = "" if field.default is None else f" (default: {field.default})"
            switch: dict[str, Any] = {"nargs": "?", "const": "true"} if field.annotation is bool else {}
            flags = dict.fromkeys([f"--{name}", f"--{name.replace('_', '-')}"])
            parser.add_argument(
                *flags, dest=f"setting:{name}", metavar="V", help=f"{field.description}{default}", **switch
            )


def _parser() -> tuple[_Parser, dict[str, argparse.ArgumentParser]]:
    about = metadata("approx-mapi")
    parser = _Parser(prog="approx-mapi", description=about["Summary"], allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"approx-mapi {about['Version']}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str, source: str | None = None, **options: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=summary, epilog=source and _PROBLEM_FLAGS, allow_abbrev=False
        )
        if source:
            sub.add_argument("source", metavar=source, **options)
        if source and "CHECKPOINT" in source:
            sub.add_argument("--trust", action="store_true", help="import the problem that the checkpoint names")
        return sub

    train = command("train", "learn a policy by approximate policy iteration", "PRESET|FILE|ID", nargs="?")
    train.add_argument("--out", metavar="DIR", help="a new folder for the run")
    train.add_argument("--resume", metavar="DIR", help="continue the run in this folder")
    _setting_flags(train, set(Settings.model_fields) - {"problem", "rollout"})

    evaluate = command("evaluate", "compare policies on the same fresh episodes", "CHECKPOINT|PRESET|FILE|ID")
    evaluate.add_argument(
        "--episodes",
        type=int,
        metavar="N",
        help="default: 10000, or 1000 with an online policy; 500 or 20 for a long-run average; "
        "200 or 10 where states cannot be copied",
    )
    evaluate.add_argument(
        "--exact", action="store_true", help="solve the problem, and show the share of the gap closed"
    )
    render = command("render", "write a GIF of policies side by side", "CHECKPOINT|PRESET|FILE")
    render.add_argument("--out", metavar="GIF", default="policy.gif", help="default: %(default)s")
    render.add_argument("--stages", type=int, default=50, metavar="N", help="the most to show (default: %(default)s)")
    decide = command("decide", "print the controls for one state, as JSON", "CHECKPOINT|PRESET|FILE")
    explain = command("explain", "show where a policy departs from the base policy, and why", "CHECKPOINT|PRESET|FILE")
    names = ", ".join(["base", "network", *ONLINE_POLICIES])
    for sub in (evaluate, render):
        hint = f"{names}; may be repeated. Online policies take rollout settings: rollout:order=optimised,samples=40"
        sub.add_argument("--policy", action="extend", nargs="+", metavar="NAME", help=hint)
    for sub in (decide, explain):
        hint = "one state: JSON or YAML, a file of it, or - for standard input"
        sub.add_argument("--state", required=sub is decide, metavar="STATE", help=hint)
        sub.add_argument("--stage", type=int, metavar="N", help="the state's stage, if it needs one and holds none")
        sub.add_argument("--policy", nargs=1, metavar="NAME", help=f"{names} (default: network, or else rollout)")
    explain.add_argument("--samples", type=int, metavar="N", help="with --state (default: 512, or what 10 s allow)")
    explain.add_argument("--episodes", type=int, metavar="N", help="default: 2048, or what a minute allows")
    explain.add_argument("--out", metavar="PNG", help="the picture of the episodes (default: explain.png)")
    for sub in (evaluate, render, decide, explain):
        sub.add_argument("--seed", type=int, default=0, metavar="N", help="chooses the episodes and the noise")
        _setting_flags(sub, ["horizon", "device", "compile", "memory_mb", "rollout"])

    solve = command("solve", "compute exact costs on enumerated states", "PRESET|FILE", nargs="?")
    solve.add_argument("--memory-gb", type=float, default=SOLVE_MEMORY_GB, metavar="GB", help="default: %(default)s")
    for sub in (solve, command("check", "find faults in a problem", "PRESET|FILE|ID", nargs="?")):
        _setting_flags(sub, ["horizon"])
    for sub in (train, evaluate, solve, explain):
        sub.add_argument("--json", action="store_true", help="print the result as JSON")

    report = command("report", "draw learning curves and tabulate final costs")
    report.add_argument("runs", nargs="+", metavar="RUN")
    report.add_argument(
        "--out", metavar="NAME", default="report", help="writes NAME.png and NAME.csv (default: %(default)s)"
    )
    export = command("export", "write a policy that runs without this package", "CHECKPOINT")
    export.add_argument("--out", metavar="FILE", default="policy.pt2", help=".pt2 or .onnx (default: %(default)s)")
    export.add_argument("--per-agent", action="store_true", help="for one of an environment's like agents")
    command("presets", "list the presets")
    return parser, dict(commands.choices)


def parse(words: Sequence[str]) -> tuple[argparse.Namespace, dict[str, Any]]:
    """Return the command's own arguments, and the settings given as flags, keyed by their dotted names."""
    parser, commands = _parser()
    sub = commands.get(words[0]) if words else None
    if sub is not None and sub.epilog:
        # The problem's keys are known only once it is loaded, so any that are given become flags.
        for flag in dict.fromkeys(word.partition("=")[0] for word in words if word.startswith("--problem.")):
            sub.add_argument(flag, dest=f"setting:{flag[2:].replace('-', '_')}", help=argparse.SUPPRESS)
    arguments, extra = parser.parse_known_args(words or ["--help"])
    if extra or sub is None:
        flags = [flag for action in (sub or parser)._actions for flag in action.option_strings]
        raise unknown("argument", (extra or words)[0].partition("=")[0], flags)
    given = {key.removeprefix("setting:"): text for key, text in vars(arguments).items() if key.startswith("setting:")}
    return arguments, {
        name: text if name in _TEXT_SETTINGS else documents.parse(text, f"--{name}")
        for name, text in given.items()
        if text is not None
    }


def _list_presets() -> str:
    titles = {name: path.read_text(encoding="utf-8").splitlines()[0] for name, path in presets().items()}
    return "\n".join(f"{name:<15}{title.removeprefix('# ')}" for name, title in titles.items())


def _print_result(text: str) -> None:
    """Print `text`. A closed pipe, as when the output goes to `head`, is not an error."""
    with reporting("write", "the result"), suppress(BrokenPipeError):
        try:
            print(text, flush=True)
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more as it exits
            raise


def _run(arguments: argparse.Namespace, overrides: dict[str, Any]) -> str:
    with ExitStack() as stack:
        stack.enter_context(notices.held())
        stack.enter_context(redirect_stdout(sys.stderr))  # a user's problem may print
        if arguments.command != "train":  # training has its own progress bar, and must save its work on Ctrl-C
            stack.enter_context(ending_at_once())
            stack.enter_context(ProgressBar(arguments.command, after=PATIENCE))
        with blaming(arguments.command):
            return getattr(import_module("approx_mapi.cli.commands"), arguments.command)(arguments, overrides)


def main(words: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. APPROX_MAPI_TRACEBACK=1 lets exceptions through."""
    warnings.formatwarning = lambda message, *_, **__: f"approx-mapi: warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII terminal has no ±
    try:
        arguments, overrides = parse(sys.argv[1:] if words is None else words)
        if text := _list_presets() if arguments.command == "presets" else _run(arguments, overrides):
            _print_result(text)
    except MapiError as error:
        if os.environ.get("APPROX_MAPI_TRACEBACK"):
            raise
        print("approx-mapi: error:", *str(error).splitlines(), file=sys.stderr)
        return 2
    except Stopped as stop:
        print(f"Stopped. To go on: {stop}", file=sys.stderr)
        return 128 + stop.signal_number
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    return 0
