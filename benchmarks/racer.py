"""A script that times one run to a goal cost."""

import copy
import json
import sys
import time
from contextlib import suppress
from typing import Any

import approx_mapi


def seconds_to_reach(
    goal: float, stop: float, source: str | None, folder: str, settings: dict[str, Any], episodes: dict[str, int]
) -> dict[str, Any]:
    """Train for `stop` seconds. Return when the cost on fresh `episodes` fell to `goal` for good, and the curve."""
    train, iterates, curve = approx_mapi.train, [], []

    def note(iteration: Any) -> None:
        policy = copy.copy(iteration.policy)
        policy.policy_network = copy.deepcopy(policy.policy_network)
        iterates.append((time.perf_counter() - started, policy))
        if iterates[-1][0] > stop:
            raise TimeoutError

    started = time.perf_counter()
    with suppress(TimeoutError):
        train(source, folder, on_iteration=note, quiet=True, **settings)
    for seconds, policy in reversed(iterates):
        result = approx_mapi.evaluate(policy.problem, {"it": policy}, quiet=True, **episodes)["it"]
        curve.insert(0, (seconds, result["cost"]))
        if result["cost"] > goal:
            break
    return {"seconds": next((seconds for seconds, cost in curve if cost <= goal), None), "curve": curve}


if __name__ == "__main__":
    print(json.dumps(seconds_to_reach(*json.loads(sys.argv[1]))))
