"""The rows of the suite. A row's worlds are made by the function of its name in `setups`."""

from dataclasses import dataclass
from importlib.util import find_spec


@dataclass(frozen=True)
class Row:
    name: str
    minutes: float
    episodes: int
    reference: float | None = None
    """A stated figure, whose source is in docs/suite.md. Without one, the row's rule is played."""
    packages: tuple[str, ...] = ()
    """The modules that it imports, beyond Gymnasium and what the library needs."""
    first_seed: int = 10_000
    scored_on: str | None = None
    """The function in `setups` that makes held-out worlds, where those differ from the ones of training."""
    has_ppo: bool = True

    def missing_packages(self) -> list[str]:
        return [package for package in ("gymnasium", *self.packages) if find_spec(package) is None]


_ROWS = (
    Row("job_shop", 3, 200, None, first_seed=0),
    Row("listed_job_shop", 2, 200, None, first_seed=0),
    Row("batteries", 3, 30, None, ("pandas",), first_seed=0, scored_on="later_batteries"),
    Row("metered_batteries", 3, 30, None, ("pandas",), first_seed=0, scored_on="later_metered_batteries"),
    Row("lights", 3, 100, None, ("pettingzoo",)),
    Row("bins", 2, 200, 0.069),
    Row("four_parts", 2, 50_000, 138.6),
    Row("dispatch", 1, 2000, 57.0),
    Row("ambulances", 2, 1000, 43.0, ("networkx",), has_ppo=False),
    Row("workshop", 3, 1000, 6.3, has_ppo=False),
    Row("kilns", 1, 200, 13.74),
    Row("lifters", 1, 20_000, 40.76),
    Row("mesa_orchard", 3, 200, 31.6, ("mesa",), has_ppo=False),
    Row("simpy_shop", 1, 500, 294, ("simpy",)),
    Row("commuters", 0.5, 300, None, ("pettingzoo",)),
    Row("pumps", 1, 100, -184),
    Row("tank", 1, 200, -2.4),
    Row("blind_cart", 1.5, 100, 1.0, ("popgym",)),
    Row("door_key", 2, 100, 0.97, ("minigrid",)),
    Row("highway", 2, 30, 30, ("highway_env",)),
    Row("speaker_listener", 3, 300, -7.5, ("mpe2",)),
    Row("pursuit", 3, 6, 0, ("pettingzoo", "pygame")),
    Row("hanabi", 3, 200, 25, ("pettingzoo", "shimmy", "pyspiel")),
    Row("sysadmin", 2, 200, 342, ("pyRDDLGym", "rddlrepository")),
    Row("vector_cart", 0.5, 128, 500),
    Row("vmas_balance", 2, 512, None, ("vmas",)),
    Row("gymnax_breakout", 2, 512, 22.5, ("gymnax",)),
    Row("jumanji_connector", 5, 2048, 0.39, ("jumanji", "tree")),
    Row("jaxmarl_spread", 3, 1024, -8.9, ("jaxmarl",)),
    Row("jaxmarl_smax", 3, 512, 2.0, ("jaxmarl",)),
    Row("pendulum", 1, 90, -137),
    Row("lunar_lander", 2, 60, 200, ("Box2D",)),
    Row("lbforaging", 2, 300, 1.0, ("lbforaging",)),
    Row("simple_spread", 3, 150, -8.9, ("mpe2",)),
    Row("mobile_env", 2, 30, -5.6, ("mobile_env",)),
)
ROWS = {row.name: row for row in _ROWS}

_EXTRA_ROWS = (
    Row("structure_10_campaign", 0.5, 10_000),
    Row("structure_100", 1.5, 1000),
    Row("structure_300", 1.5, 300),
    Row("queues", 1.5, 600),
    Row("rented_patrol", 0.5, 2000, scored_on="patrol"),
    Row("mountain_car", 0.75, 100),
)
EXTRA_ROWS = {row.name: row for row in _EXTRA_ROWS}
"""Only ablations run these. Each depends on one mechanism more than the rows of the suite do, and has no share."""
