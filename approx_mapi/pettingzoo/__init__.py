"""PettingZoo, both ways. Needs the extra: pip install 'approx-mapi[pettingzoo]'."""

from approx_mapi.pettingzoo.environment import ProblemEnv
from approx_mapi.pettingzoo.simulator import EnvSimulator

__all__ = ["EnvSimulator", "ProblemEnv"]
