"""PettingZoo, both ways. Needs the extra: pip install 'approx-mapi[pettingzoo]'."""

from approx_mapi.adapters.pettingzoo import EnvSimulator
from approx_mapi.adapters.problem_env import ProblemEnv

__all__ = ["EnvSimulator", "ProblemEnv"]
