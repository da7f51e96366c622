"""PettingZoo environments as simulators, and problems as PettingZoo environments.

Needs the extra: pip install 'approx-mapi[pettingzoo]'.
"""

from approx_mapi.adapters.environments.pettingzoo import EnvSimulator
from approx_mapi.adapters.environments.problem_env import ProblemEnv

__all__ = ["EnvSimulator", "ProblemEnv"]
