"""20 heterogeneous batteries behind one feeder trade on a year of hourly prices, in episodes of 48 hours."""

from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

import approx_mapi

HOUR, HOURS_A_YEAR = pd.Timedelta(hours=1), 8760
EARLIER_MONTHS, LATER_MONTHS = range(1, 10), range(10, 13)
Site = dict[str, Any]


def make_year() -> pd.DataFrame:
    """Generate a year of hourly prices in EUR/MWh, and of the site's load in kW."""
    rng, times = np.random.default_rng(0), pd.date_range("2025-01-01", periods=HOURS_A_YEAR, freq="h")
    season = np.cos(2 * np.pi * times.dayofyear.values / 365)

    def drift(memory: float, spread: float) -> np.ndarray:
        shocks = pd.Series(rng.normal(0, spread, HOURS_A_YEAR))
        return shocks.ewm(alpha=1 - memory, adjust=False).mean().values / (1 - memory)

    def bump(hour: float, width: float) -> np.ndarray:
        return np.exp(-(((times.hour.values - hour) / width) ** 2))

    price = 80 + 12 * season + 35 * bump(8, 2) + 60 * bump(19, 2.5) - (30 - 15 * season) * bump(13, 3) - 25 * bump(3, 3)
    price = price - 15 * (times.dayofweek.values > 4) + drift(0.9, 7)
    price = price + (rng.random(HOURS_A_YEAR) < 0.01) * rng.exponential(150, HOURS_A_YEAR)
    load = 250 + 30 * season + 150 * bump(18, 3) + 100 * bump(9, 3) + drift(0.8, 15)
    return pd.DataFrame({"price": price, "load": load}, index=times)


class Batteries(approx_mapi.Simulator):
    """A control is a fraction of a battery's full power. Positive values charge it, and negative ones discharge it."""

    horizon = 48
    salvage = 0.07  # EUR for each kWh left at the horizon

    def __init__(self, count: int = 20, months: Container[int] = EARLIER_MONTHS) -> None:
        rng = np.random.default_rng(1)
        self.year, self.count, self.feeder = make_year(), count, 35.0 * count
        self.control_ranges = [(-1.0, 1.0)] * count
        self.kwh = rng.choice([60.0, 100.0, 200.0], 99)[:count]
        self.kw = self.kwh / rng.choice([1, 2, 4], 99)[:count]
        self.efficiency = rng.uniform(0.90, 0.97, 99)[:count]
        self.wear = rng.uniform(0.005, 0.03, 99)[:count]
        midnights = self.year.index[24:-72:24]
        self.days = [day for day in midnights if day.month in months and (day + 47 * HOUR).month in months]

    def site(self, time: pd.Timestamp, charge: np.ndarray) -> Site:
        past = self.year.loc[time - 23 * HOUR : time]
        return {"time": time, "charge": charge, "prices": past.price.to_numpy(), "load": past.load.iloc[-1]}

    def initial(self, rng: np.random.Generator) -> Site:
        day = self.days[int(rng.random() * len(self.days))]
        return self.site(day, self.kwh * [rng.random() for _ in self.kwh])

    def trade(self, site: Site, controls: list[float]) -> tuple[Site, np.ndarray]:
        """Return the next state and each battery's cost."""
        charge, efficiency = site["charge"], self.efficiency
        power = np.clip(np.array(controls) * self.kw, -charge * efficiency, (self.kwh - charge) / efficiency)
        up, down = power.clip(min=0), (-power).clip(min=0)
        up *= min(1, max(0, self.feeder - site["load"] + down.sum()) / max(up.sum(), 1e-9))  # curtailed pro rata
        down *= min(1, (site["load"] + up.sum()) / max(down.sum(), 1e-9))  # the site may not export
        costs = site["prices"][-1] / 1000 * (up - down) + self.wear * down
        return self.site(site["time"] + HOUR, charge + up * efficiency - down / efficiency), costs

    def step(self, site: Site, controls: list[float], rng: np.random.Generator) -> tuple[Site, Any]:
        following, costs = self.trade(site, controls)
        return following, float(costs.sum())

    def terminal_cost(self, site: Site) -> Any:
        return -self.salvage * float(site["charge"].sum())

    def base_policy(self, site: Site) -> list[float]:
        """Follow a timer: charge at night, and discharge in the evening."""
        hour = site["time"].hour
        return [0.3 if hour < 6 else -0.3 if 17 <= hour < 22 else 0.0] * self.count

    def forecast(self, site: Site, hours: int) -> np.ndarray:
        """Forecast price and load [hours, 2] as the last two weeks' mean daily profile plus a decaying residual."""
        past, ahead = self.year.loc[: site["time"]].tail(14 * 24), np.arange(hours)
        usual = past.groupby(past.index.hour).mean().to_numpy()[(site["time"].hour + ahead) % 24]
        residual = np.array([site["prices"][-1], site["load"]]) - usual[0]
        forecast = usual + residual.clip(-40, 40) * np.array([0.9, 0.8]) ** ahead[:, None]
        forecast[0] = usual[0] + residual
        return forecast

    def predictive_control(self, site: Site, stage: int) -> list[float]:
        """Apply model predictive control: plan up to a day ahead with a linear program, and return its first hour."""
        hours, count = min(24, self.horizon - stage), self.count
        size = hours * count
        price, load = self.forecast(site, hours).T
        price = np.repeat(price, count) / 1000
        kw, kwh, efficiency, wear = np.tile([self.kw, self.kwh, self.efficiency, self.wear], hours)
        later = np.zeros(size - count)

        total = sparse.kron(sparse.eye(hours), np.ones((1, count)))
        net_power = sparse.hstack([total, -total, 0 * total])
        change_of_charge = sparse.eye(size) - sparse.eye(size, k=-count)
        plan = linprog(
            np.r_[price, wear - price, later, [-self.salvage] * count],
            A_ub=sparse.vstack([net_power, -net_power]),
            b_ub=np.r_[self.feeder - load, load],
            A_eq=sparse.hstack([-sparse.diags(efficiency), sparse.diags(1 / efficiency), change_of_charge]),
            b_eq=np.r_[site["charge"], later],
            bounds=np.c_[np.zeros(3 * size), np.r_[kw, kw, kwh]],
        ).x
        return np.clip((plan[:count] - plan[size : size + count]) / self.kw, -1, 1).tolist()


class MeteredBatteries(Batteries):
    """`Batteries` with a separate cost for each battery."""

    def step(self, site: Site, controls: list[float], rng: np.random.Generator) -> tuple[Site, np.ndarray]:
        return self.trade(site, controls)

    def terminal_cost(self, site: Site) -> np.ndarray:
        return -self.salvage * site["charge"]
