"""Third-party environments, created as their READMEs show. Each function imports only the package that it needs."""

import random
from typing import Any

import gymnasium


def blind_cart() -> gymnasium.Env:
    return gymnasium.make("popgym:popgym-PositionOnlyCartPoleEasy-v0")


def door_key() -> gymnasium.Env:
    return gymnasium.make("minigrid:MiniGrid-DoorKey-5x5-v0")


def highway() -> gymnasium.Env:
    return gymnasium.make("highway_env:highway-fast-v0")


def pendulum() -> gymnasium.Env:
    return gymnasium.make("Pendulum-v1")


def lunar_lander() -> gymnasium.Env:
    return gymnasium.make("LunarLander-v3")


def foraging() -> gymnasium.Env:
    return gymnasium.make("lbforaging:Foraging-8x8-2p-2f-v3")


def mobile_env() -> gymnasium.Env:
    return gymnasium.make("mobile_env:mobile-small-central-v0")


def simple_spread() -> Any:
    from mpe2 import simple_spread_v4

    return simple_spread_v4.parallel_env()


def speaker_listener() -> Any:
    from mpe2 import simple_speaker_listener_v4

    return simple_speaker_listener_v4.parallel_env()


def pursuit() -> Any:
    from pettingzoo.sisl import pursuit_v6

    return pursuit_v6.parallel_env()


def hanabi() -> Any:
    """Return an AEC environment, in which the agents take turns."""
    from pettingzoo.classic import hanabi_v5

    return hanabi_v5.env()


def sysadmin() -> gymnasium.Env:
    """Return SysAdmin, whose `step` raises an error if an action reboots more than one computer."""
    import pyRDDLGym

    return pyRDDLGym.make("SysAdmin_MDP_ippc2011", "1")


def reboots_at_most_one(observation: dict[str, bool], action: dict[str, int]) -> bool:
    return sum(action.values()) <= 1


def reboot(computer: int | None, observation: dict[str, bool]) -> dict[str, int]:
    """Return the action that reboots the computer with this index in the observation, or no computer if None."""
    return {name.replace("running", "reboot"): int(place == computer) for place, name in enumerate(observation)}


def random_reboot(observation: dict[str, bool]) -> dict[str, int]:
    """Reboot a random computer with probability one half."""
    return reboot(random.randrange(len(observation)) if random.random() < 0.5 else None, observation)


def vector_cart(worlds: int = 64) -> gymnasium.vector.VectorEnv:
    return gymnasium.make_vec("CartPole-v1", num_envs=worlds)


def vmas_balance(worlds: int = 256) -> Any:
    import vmas

    return vmas.make_env("balance", num_envs=worlds, max_steps=100)


def gymnax_breakout() -> tuple[Any, Any]:
    """Return the environment and its parameters."""
    import gymnax

    return gymnax.make("Breakout-MinAtar")


def jaxmarl_spread() -> Any:
    import jaxmarl

    return jaxmarl.make("MPE_simple_spread_v3")


def jaxmarl_smax() -> Any:
    """Return a battle of three marines against three scripted ones. Destroying them earns 1, and winning 1 more."""
    import jaxmarl
    from jaxmarl.environments.smax import map_name_to_scenario

    return jaxmarl.make("HeuristicEnemySMAX", scenario=map_name_to_scenario("3m"))
