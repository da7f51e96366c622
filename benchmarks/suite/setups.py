"""The worlds of each row, with the features written for PPO where a problem has no flat observation.

Each function imports its own problem, so that a row needs only its own packages.
"""

from typing import Any

import numpy as np

from approx_mapi.problems import Queues, Structure
from benchmarks.suite.cases import published
from benchmarks.suite.worlds.base import Encoding, Inputs, Worlds, all_allowed
from benchmarks.suite.worlds.batches import VectorWorlds, VmasWorlds
from benchmarks.suite.worlds.environments import GymnasiumWorlds, ParallelWorlds, TurnWorlds
from benchmarks.suite.worlds.simulators import Episode, SimulatorWorlds
from benchmarks.suite.worlds.spaces import only_control
from benchmarks.suite.worlds.tensors import TensorWorlds

_MOST_JOBS = 24
"""PPO chooses among this many of the jobs that a machine can do, from the head of the queue."""
_SIGHT = 2
"""In Connector, PPO's agents see this many cells in each direction."""


def _as_list(controls: np.ndarray, episode: Episode) -> list[Any]:
    return controls.tolist()


def job_shop(is_listed: bool = False) -> Worlds:
    from benchmarks.suite.cases.job_shop import JobShop, ListedJobShop
    from examples.job_shop import attributes

    floor = ListedJobShop() if is_listed else JobShop()

    def inputs(episode: Episode) -> Inputs:
        shop = episode.state
        jobs = [shop.waiting[place] for place in floor.fitting(shop)[:_MOST_JOBS]]
        rows = [[*attributes(shop, job).values(), len(shop.waiting), shop.to_come] for job in jobs]
        features = np.zeros((1, _MOST_JOBS, len(rows[0])), np.float32)
        features[0, : len(rows)] = rows
        return Inputs(features, np.arange(_MOST_JOBS)[None] < len(rows))

    def action(controls: np.ndarray, episode: Episode) -> list[int]:
        return floor.controls_for(episode.state, floor.fitting(episode.state)[controls[0]])

    def rule(episode: Episode) -> list[int]:
        return floor.controls_for(episode.state, floor.best_place(episode.state))

    return SimulatorWorlds(floor, rule, Encoding(inputs, action))


def listed_job_shop() -> Worlds:
    return job_shop(is_listed=True)


def batteries(is_metered: bool = False, is_later: bool = False) -> Worlds:
    from benchmarks.suite.cases.batteries import EARLIER_MONTHS, LATER_MONTHS, Batteries, MeteredBatteries

    fleet = (MeteredBatteries if is_metered else Batteries)(months=LATER_MONTHS if is_later else EARLIER_MONTHS)
    levels = np.linspace(-1, 1, 5)

    def inputs(episode: Episode) -> Inputs:
        site = episode.state
        angle, price = 2 * np.pi * site["time"].hour / 24, site["prices"][-1]
        shared = [np.sin(angle), np.cos(angle), price, price - site["prices"].mean(), site["load"], episode.stage]
        own = np.c_[site["charge"] / fleet.kwh, fleet.kw / fleet.kwh, fleet.kwh, fleet.efficiency, fleet.wear]
        return all_allowed(np.c_[own, np.tile(shared, (fleet.count, 1))], len(levels))

    def rule(episode: Episode) -> list[float]:
        return fleet.predictive_control(episode.state, episode.stage)

    return SimulatorWorlds(fleet, rule, Encoding(inputs, lambda controls, _: levels[controls].tolist()))


def later_batteries() -> Worlds:
    return batteries(is_later=True)


def metered_batteries() -> Worlds:
    return batteries(is_metered=True)


def later_metered_batteries() -> Worlds:
    return batteries(is_metered=True, is_later=True)


def lights() -> Worlds:
    from examples.lights import Lights, fixed_time, max_pressure

    return ParallelWorlds(Lights, rule=max_pressure, base_policy=fixed_time)


def bins() -> Worlds:
    from benchmarks.suite.cases.bins import Bins

    def inputs(episode: Episode) -> Inputs:
        """Flags for the level of each bin and the size of the item, which are multiples of 10."""
        tens = np.array([*episode.state["bins"], episode.state["item"]]) // 10
        return all_allowed((tens[:, None] == np.arange(10)).reshape(1, -1), 3)

    return SimulatorWorlds(Bins(), encoding=Encoding(inputs, _as_list), counted_stages=range(50, 1050))


def four_parts() -> Worlds:
    from benchmarks.suite.cases.four_parts import FourParts

    return TensorWorlds(FourParts())


def dispatch() -> Worlds:
    from benchmarks.dispatch import Dispatch

    return TensorWorlds(Dispatch())


def ambulances() -> Worlds:
    from benchmarks.suite.cases.ambulances import Ambulances

    return SimulatorWorlds(Ambulances())


def workshop() -> Worlds:
    from benchmarks.suite.cases.workshop import Workshop

    return SimulatorWorlds(Workshop())


def kilns() -> Worlds:
    from benchmarks.suite.cases.kilns import Kilns

    return TensorWorlds(Kilns(), counted_stages=range(3000, 12_000))


def lifters() -> Worlds:
    from benchmarks.suite.cases.lifters import Lifters

    return TensorWorlds(Lifters())


def mesa_orchard() -> Worlds:
    from benchmarks.suite.cases.mesa_orchard import Picking

    return SimulatorWorlds(Picking())


def simpy_shop() -> Worlds:
    from benchmarks.suite.cases.simpy_shop import Shop

    return GymnasiumWorlds(Shop)


def commuters() -> Worlds:
    from benchmarks.suite.cases.commuters import Commuters, best_threshold

    return ParallelWorlds(Commuters, rule=best_threshold)


def pumps() -> Worlds:
    from benchmarks.suite.cases.hidden import Pumps

    return GymnasiumWorlds(Pumps)


def tank() -> Worlds:
    from benchmarks.suite.cases.hidden import Tank

    return GymnasiumWorlds(Tank)


def blind_cart() -> Worlds:
    return GymnasiumWorlds(published.blind_cart)


def door_key() -> Worlds:
    def inputs(observation: dict[str, Any]) -> Inputs:
        """Flags for the object in each cell of the view, and each door's state. The mission never changes."""
        objects, states = observation["image"][..., 0], observation["image"][..., 2]
        return all_allowed(np.r_[(objects[..., None] == np.arange(11)).ravel(), states.ravel()][None], 7)

    return GymnasiumWorlds(published.door_key, encoding=Encoding(inputs, only_control))


def highway() -> Worlds:
    return GymnasiumWorlds(published.highway)


def speaker_listener() -> Worlds:
    return ParallelWorlds(published.speaker_listener)


def pursuit() -> Worlds:
    return ParallelWorlds(published.pursuit)


def hanabi() -> Worlds:
    return TurnWorlds(published.hanabi)


def sysadmin() -> Worlds:
    def inputs(observation: dict[str, bool]) -> Inputs:
        """PPO has one control for each computer, and a last one that reboots none."""
        return all_allowed(np.array([list(observation.values())]), len(observation) + 1)

    return GymnasiumWorlds(
        published.sysadmin,
        encoding=Encoding(inputs, lambda controls, observation: published.reboot(controls[0], observation)),
        base_policy=published.random_reboot,
        feasible=published.reboots_at_most_one,
    )


def vector_cart() -> Worlds:
    return VectorWorlds(published.vector_cart)


def vmas_balance() -> Worlds:
    from vmas.scenarios.balance import HeuristicPolicy

    return VmasWorlds(published.vmas_balance, HeuristicPolicy(continuous_action=True))


def gymnax_breakout() -> Worlds:
    from benchmarks.suite.worlds.compiled import GymnaxWorlds

    return GymnaxWorlds(published.gymnax_breakout)


def jumanji_connector() -> Worlds:
    import jax
    import jax.numpy as jnp

    from benchmarks.suite.worlds.compiled import JumanjiWorlds
    from examples import connector

    def features(observation: Any) -> jax.Array:
        """Each agent sees the way to its target, and which cells around it are taken."""
        heads, targets = connector.heads_and_targets(observation)
        taken, side = jnp.pad(observation.grid > 0, _SIGHT, constant_values=True), 2 * _SIGHT + 1
        around = jax.vmap(lambda head: jax.lax.dynamic_slice(taken, head, (side, side)).ravel())(heads)
        return jnp.hstack([targets - heads, jnp.sign(targets - heads), around, observation.action_mask])

    return JumanjiWorlds(connector.connector, connector.greedy, connector.is_won, features, things=connector.things)


def jaxmarl_spread() -> Worlds:
    from benchmarks.suite.worlds.compiled import JaxMarlWorlds

    return JaxMarlWorlds(published.jaxmarl_spread)


def jaxmarl_smax() -> Worlds:
    from benchmarks.suite.worlds.compiled import JaxMarlWorlds

    return JaxMarlWorlds(published.jaxmarl_smax, is_masked=True)


def pendulum() -> Worlds:
    return GymnasiumWorlds(published.pendulum)


def lunar_lander() -> Worlds:
    return GymnasiumWorlds(published.lunar_lander)


def lbforaging() -> Worlds:
    return GymnasiumWorlds(published.foraging)


def simple_spread() -> Worlds:
    return ParallelWorlds(published.simple_spread)


def mobile_env() -> Worlds:
    return GymnasiumWorlds(published.mobile_env)


def structure_10_campaign() -> Worlds:
    return TensorWorlds(Structure(10, 9, campaign=True, interval=8, inspected=10))


def structure_100() -> Worlds:
    return TensorWorlds(Structure(100, 95, interval=16, inspected=100))


def structure_300() -> Worlds:
    return TensorWorlds(Structure(300, 285, interval=18, inspected=300))


def patrol() -> Worlds:
    from examples.patrol import Patrol

    return TensorWorlds(Patrol())


def rented_patrol() -> Worlds:
    from examples.patrol import Patrol

    class Rented(Patrol):
        def step(self, state: Any, controls: Any, noise: Any) -> Any:
            following, cost = super().step(state, controls, noise)
            return following, cost + 10_000

    return TensorWorlds(Rented())


def queues() -> Worlds:
    return TensorWorlds(Queues((0.9, 0, 0.9), (2, 1, 2)), counted_stages=range(8000, 24_000))


def mountain_car() -> Worlds:
    import gymnasium

    return GymnasiumWorlds(lambda: gymnasium.make("MountainCar-v0"))
