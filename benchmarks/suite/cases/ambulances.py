"""Ambulances wait at stations on a road network. Written in an analyst's style, with networkx, dates and strings."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

import networkx as nx
import numpy as np

import approx_mapi

STATIONS = ["Harbour", "Mill", "Park", "Ridge", "Centre"]
HOMES = {"A1": "Harbour", "A2": "Mill", "A3": "Ridge"}
ROADS = nx.Graph()
ROADS.add_weighted_edges_from(
    [
        ("Harbour", "Docks", 4),
        ("Docks", "Centre", 7),
        ("Centre", "Market", 3),
        ("Market", "Mill", 8),
        ("Centre", "Park", 9),
        ("Park", "Estate", 4),
        ("Estate", "Ridge", 10),
        ("Ridge", "Farms", 6),
        ("Farms", "Mill", 12),
        ("Harbour", "Park", 14),
    ],
    weight="minutes",
)
MINUTES = dict(nx.all_pairs_dijkstra_path_length(ROADS, weight="minutes"))
BY_DAY = {"Centre": 4, "Market": 5, "Docks": 4, "Mill": 1, "Estate": 1}
BY_NIGHT = {"Estate": 6, "Park": 3, "Ridge": 2, "Farms": 1, "Market": 1}
STAGE = timedelta(minutes=15)


@dataclass
class Ambulance:
    name: str
    place: str
    status: str = "free"  # or "on a call"
    free_at: datetime | None = None


@dataclass
class Town:
    now: datetime
    fleet: list[Ambulance] = field(default_factory=list)


class Ambulances(approx_mapi.Simulator):
    """A free ambulance moves to the station that its control selects. The main cost is callers' minutes of waiting."""

    control_counts = (len(STATIONS),) * 3
    discount = 0.95

    def initial(self, rng: np.random.Generator) -> Town:
        now = datetime(2031, 3, 3) + timedelta(hours=int(rng.integers(24 * 7)))
        return Town(now, [Ambulance(name, home) for name, home in HOMES.items()])

    def step(self, town: Town, controls: list[int], rng: np.random.Generator) -> tuple[Town, float]:
        cost = 0.0
        for ambulance, control in zip(town.fleet, controls, strict=True):
            if ambulance.free_at and ambulance.free_at <= town.now:
                ambulance.status, ambulance.free_at = "free", None
            if ambulance.status == "free":
                cost += 0.05 * MINUTES[ambulance.place][STATIONS[control]]
                ambulance.place = STATIONS[control]
        weights = BY_DAY if 7 <= town.now.hour < 19 else BY_NIGHT
        for _ in range(rng.poisson(0.35)):
            chances = [weight / sum(weights.values()) for weight in weights.values()]
            place = rng.choice(list(weights), p=chances).item()
            free = [ambulance for ambulance in town.fleet if ambulance.status == "free"]
            if not free:
                cost += 30
                continue
            nearest = min(free, key=lambda ambulance: MINUTES[ambulance.place][place])
            cost += MINUTES[nearest.place][place]
            nearest.place, nearest.status = place, "on a call"
            nearest.free_at = town.now + timedelta(minutes=int(rng.integers(20, 50)))
        town.now += STAGE
        return town, cost

    def base_policy(self, town: Town) -> list[int]:
        """Send each ambulance back to its home station."""
        return [STATIONS.index(home) for home in HOMES.values()]
