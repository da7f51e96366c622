"""Results as text."""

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
        objective: (objective + " a stage" * ("stages" in first), lambda it: with_interval(it[objective], it["ci95"])),
        "difference": (
            f"vs {next(iter(results))}",
            lambda it: with_interval(0.0 + sign * it["difference"], it["difference_ci95"], "+"),
        ),
        "gap_closed": ("gap closed", "{gap_closed:.1%} ± {gap_closed_ci95:.1%}".format_map),
        "truncated": ("cut", "{truncated}".format_map),
        "stages": ("stages", "{stages:,}".format_map),
        "settled": ("settled", lambda it: "yes" if it["settled"] else "no"),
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
    total, uses = sum(seconds_in.values()), sorted(seconds_in.items(), key=lambda it: -it[1])
    return f"{total:.0f} s: " + ", ".join(f"{use} {it / total:.0%}" for use, it in uses if it >= total / 200)


def of_choices(choices: Sequence[Choice], maximize: bool) -> str:
    rows = [["agent", "base", "learned", "gain", f"Q-factors, as {'rewards' if maximize else 'costs'}"]]
    for it in choices:
        gain = "only with others" if it["gain"] is None else with_interval(it["gain"], it["gain_error"] or 0.0, "+")
        q_factors = (f"{key:.4g}: {with_interval(q, it['errors'][key])}" for key, q in it["q_factors"].items())
        controls = (f"{it['base']:.4g}", f"{it['learned']:.4g}")
        rows.append([str(it["agent"]), *controls, gain * (it["base"] != it["learned"]), "   ".join(q_factors)])
    first = choices[0]
    ending = f"Together the learned controls gain {with_interval(first['team_gain'], first['team_gain_error'], '+')}."
    if all(it["base"] == it["learned"] for it in choices):
        ending = "Here the policy does what the base policy does."
    return f"{first['samples']:,} samples, standard errors\n{_aligned(rows)}\n{ending}"


def of_departures(explanation: Explanation) -> str:
    rows = [["departure", "of choices", explanation["unit"], "each", "where"]]
    agents = explanation["agents"] if 1 < len(explanation["agents"]) <= MOST_SHOWN else []
    for it in (explanation["total"], *explanation["kinds"][:MOST_SHOWN], *agents):
        share, gain = "{share:.1%} ± {share_ci95:.1%}".format_map(it), with_interval(it["gain"], it["gain_ci95"], "+")
        rows.append([it["name"], share, gain, f"{it['gain_each']:+.3g}", it["where"]])
    return f"{explanation['episodes']:,} episodes, 95% intervals\n{_aligned(rows)}"


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    return "\n".join(line.rstrip() for line in lines)
