"""Train a policy from Python: python scripts/train.py [PRESET|FILE] [--out DIR] [--minutes M]"""

import argparse

import approx_mapi

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("source", nargs="?", default="spiders")
parser.add_argument("--out", default="runs/script")
parser.add_argument("--minutes", type=float)
parser.add_argument("--iterations", type=int)
parser.add_argument("--seed", type=int)
settings = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}

try:
    summary = approx_mapi.train(**settings)
except approx_mapi.MapiError as error:
    parser.error(str(error))
for name, result in summary.get("policies", {}).items():  # empty on every rank but 0
    print(f"{name}: {result['cost']:.3f} ± {result['ci95']:.3f}")
