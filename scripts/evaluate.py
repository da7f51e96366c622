"""Compare a checkpoint with its base policy: python scripts/evaluate.py CHECKPOINT [--episodes N]"""

import argparse

import approx_mapi

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkpoint")
parser.add_argument("--episodes", type=int, default=10_000)
arguments = parser.parse_args()

try:
    policy = approx_mapi.load(arguments.checkpoint)
    policies = {"base": policy.problem.base_policy, "network": policy}
    results = approx_mapi.evaluate(policy.problem, policies, arguments.episodes)
except approx_mapi.MapiError as error:
    parser.error(str(error))
for name, result in results.items():
    print(f"{name}: {result['cost']:.3f} ± {result['ci95']:.3f}")
