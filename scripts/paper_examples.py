"""Work through Examples 2.2, 3.1, 4.1 and 4.2 of Bertsekas's paper."""

import torch

from approx_mapi import Rollout, exact
from approx_mapi.problems.examples import SpidersOnALine, coordination_game, local_optimum_game

print("Example 2.2: stages to catch two flies on a line")
line = SpidersOnALine()
model = exact.model_of(line)
states = model.all_states()
costs = {
    "base": exact.evaluate_policy(model),
    "rollout": exact.evaluate_policy(model, Rollout(line)(states)),
    "optimal": exact.policy_iteration(model).values,
}
for spiders, flies in (([5, 6], [0, 9]), ([3, 7], [0, 4])):
    start = (states.spiders == torch.tensor(spiders)) & (states.flies == torch.tensor(flies)) & states.alive
    stages = ", ".join(f"{name} {cost[start.all(1)].item():.0f}" for name, cost in costs.items())
    print(f"  spiders at {spiders}, flies at {flies}: {stages}")

print("Example 3.1: cost of a stage")
game = coordination_game()
for name, policy in (
    ("base", game.base_policy),
    ("one at a time", Rollout(game)),
    ("both at once", Rollout(game, delay="forever")),
):
    first, second = policy(game.initial(1))[0].tolist()
    print(f"  {name}: ({first}, {second}) costs {game.costs[first, second]:.0f}")

print("Example 4.1: a local optimum")
model = exact.model_of(local_optimum_game())
print(f"  (0, 0) is agent-by-agent optimal: {exact.is_agent_by_agent_optimal(model, [[0, 0]])}")
print(f"  the optimum is {tuple(exact.policy_iteration(model).policy[0].tolist())}")

print("Example 4.2: from (1, 0), the order decides")
for order in ([0, 1], [1, 0]):
    final = exact.agent_by_agent_pi(model, [[1, 0]], order=order).policy[0]
    print(f"  agent {order[0] + 1} first: {tuple(final.tolist())}")
