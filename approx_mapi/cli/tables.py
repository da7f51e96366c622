"""Format results as text tables."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from approx_mapi.analysis.evaluation import with_interval
from approx_mapi.analysis.explaining import MOST_SHOWN, Explanation
from approx_mapi.rollout.explanation import Choice

_MOST_STATISTICS = 12


def of_policies(results: Mapping[str, Mapping[str, Any]], episodes: int) -> str:
    first = next(iter(results.values()))
    objective, sign = ("reward", -1) if "reward" in first else ("cost", 1)
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        objective: (
            objective + " a stage" * ("stages" in first),
            lambda result: with_interval(result[objective], result["ci95"]),
        ),
        "difference": (
            f"vs {next(iter(results))}",
            lambda result: with_interval(0.0 + sign * result["difference"], result["difference_ci95"], "+"),
        ),
        "gap_closed": ("gap closed", "{gap_closed:.1%} ± {gap_closed_ci95:.1%}".format_map),
        "truncated": ("cut", "{truncated}".format_map),
        "stages": ("stages", "{stages:,}".format_map),
        "settled": ("settled", lambda result: "yes" if result["settled"] else "no"),
        "q_factors_per_decision": ("Q-factors/decision", "{q_factors_per_decision:,.0f}".format_map),
        "decisions_per_second": ("decisions/s", "{decisions_per_second:,.0f}".format_map),
    }
    shown = {key: column for key, column in columns.items() if any(key in result for result in results.values())}
    rows = [["policy", *(heading for heading, _ in shown.values())]]
    for name, result in results.items():
        rows.append([name, *(form(result) if key in result else "" for key, (_, form) in shown.items())])
    return f"{episodes:,} fresh episodes, 95% intervals\n{_aligned(rows)}{_of_statistics(results)}"


def _of_statistics(results: Mapping[str, Mapping[str, Any]]) -> str:
    names = list(dict.fromkeys(name for result in results.values() for name in result.get("statistics", ())))
    rows = [["statistic", "policy", "mean", f"vs {next(iter(results))}", "episodes"]]
    for name, (policy, result) in itertools.product(names[:_MOST_STATISTICS], results.items()):
        if (own := result.get("statistics", {}).get(name)) is not None:
            paired = with_interval(own["difference"], own["difference_ci95"], "+") if "difference" in own else ""
            rows.append([name, policy, with_interval(own["mean"], own["ci95"]), paired, f"{own['episodes']:,}"])
    rest = f"\n--json has all {len(names)} statistics" * (len(names) > _MOST_STATISTICS)
    return f"\n\n{_aligned(rows)}{rest}" if names else ""


def of_seconds(seconds_in: Mapping[str, float]) -> str:
    total, uses = sum(seconds_in.values()), sorted(seconds_in.items(), key=lambda use: -use[1])
    return f"{total:.0f} s: " + ", ".join(
        f"{use} {seconds / total:.0%}" for use, seconds in uses if seconds >= total / 200
    )


def of_choices(choices: Sequence[Choice], maximize: bool) -> str:
    rows = [["agent", "base", "learned", "gain", f"Q-factors, as {'rewards' if maximize else 'costs'}"]]
    for choice in choices:
        gain = (
            "only with others"
            if choice["gain"] is None
            else with_interval(choice["gain"], choice["gain_error"] or 0.0, "+")
        )
        q_factors = (f"{key:.4g}: {with_interval(q, choice['errors'][key])}" for key, q in choice["q_factors"].items())
        controls = (f"{choice['base']:.4g}", f"{choice['learned']:.4g}")
        rows.append(
            [str(choice["agent"]), *controls, gain * (choice["base"] != choice["learned"]), "   ".join(q_factors)]
        )
    first = choices[0]
    ending = f"Together the learned controls gain {with_interval(first['team_gain'], first['team_gain_error'], '+')}."
    if all(choice["base"] == choice["learned"] for choice in choices):
        ending = "Here the policy does what the base policy does."
    return f"{first['samples']:,} samples, standard errors\n{_aligned(rows)}\n{ending}"


def of_departures(explanation: Explanation) -> str:
    rows = [["departure", "of choices", explanation["unit"], "each", "where"]]
    agents = explanation["agents"] if 1 < len(explanation["agents"]) <= MOST_SHOWN else []
    for group in (explanation["total"], *explanation["kinds"][:MOST_SHOWN], *agents):
        share, gain = (
            "{share:.1%} ± {share_ci95:.1%}".format_map(group),
            with_interval(group["gain"], group["gain_ci95"], "+"),
        )
        rows.append([group["name"], share, gain, f"{group['gain_each']:+.3g}", group["where"]])
    return f"{explanation['episodes']:,} episodes, 95% intervals\n{_aligned(rows)}"


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    return "\n".join(line.rstrip() for line in lines)
