"""The contract of a plain-Python simulator. Worker processes import this, so it imports no torch."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Simulator(ABC):
    """A problem written for one state at a time. A state is any Python object.

    The attributes and methods mean what they do in `Problem`, without the batch axis. Each method gets
    a copy of the state, which it may change, and may draw from `rng`, `random` and `np.random`.
    It has the types that the simulator gave it. A method that treats a list of numbers as an array gets one.

    In place of `control_counts` and `allowed`, a method `options(state)` may give each agent a list of any length, of
    whatever a state may consist of. Control k then picks the k-th, and an agent with an empty list gets 0.
    """

    control_counts: Sequence[int]
    control_ranges: Sequence[tuple[float, float]] | None = None
    discount: float = 1.0
    horizon: int | None = None
    maximize: bool = False
    average: bool = False
    deterministic: bool = False
    """Set this if nothing that `step` returns is random: one sample of each Q-factor is then enough."""
    workers: int | None = None
    """Processes; by default one for each of torch's threads, where the work is worth starting them."""

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> Any: ...

    @abstractmethod
    def step(self, state: Any, controls: Sequence[Any], rng: np.random.Generator) -> tuple[Any, ArrayLike]:
        """The next state, and the team's cost or a cost for each agent."""

    def terminal(self, state: Any) -> bool:
        return False

    def terminal_cost(self, state: Any) -> ArrayLike:
        return 0.0

    def allowed(self, state: Any) -> ArrayLike:
        """For each agent, a flag for each of its controls."""
        counts = np.array(self.control_counts if self.control_ranges is None else [1] * len(self.control_ranges))
        return np.arange(counts.max()) < counts[:, None]

    def feasible(self, state: Any, controls: Sequence[Any]) -> bool:
        return True

    def base_policy(self, state: Any) -> ArrayLike:
        """Leave this alone for random allowed controls."""
        return [0] * len(self.control_counts) if self.control_ranges is None else [it[0] for it in self.control_ranges]

    def base_control(self, state: Any, earlier: Sequence[Any]) -> Any:
        """In place of `base_policy`: the next agent's control, given its predecessors'."""
        raise MapiError(f"{type(self).__name__} defines no base_control")

    def things(self, state: Any) -> Mapping[str, Things]:
        """What the state consists of, in lists of any length. Without this, the engine reads the objects."""
        raise MapiError(f"{type(self).__name__} defines no things")

    def features(self, state: Any) -> ArrayLike:
        return state

    def agent_order(self, state: Any) -> Sequence[int]:
        raise MapiError(f"order 'state' needs an agent_order method, which {type(self).__name__} lacks")

    def draw(self, state: Any, axes: "Axes") -> None:
        raise MapiError(f"{type(self).__name__} cannot be drawn: give it a draw(state, axes) method")

    def defines(self, method: str) -> bool:
        """Whether this simulator overrides an optional method, and does not just use its name for something else."""
        if method == "options" or (method == "allowed" and self._lists_options):
            return self._lists_options
        default, own = getattr(Simulator, method, None), getattr(self, method, None)
        if default is None or not callable(own) or getattr(own, "__func__", None) is default:
            return False
        if method in ("things", "feasible"):  # names that a helper may have
            try:
                inspect.signature(own).bind(*range(default.__code__.co_argcount - 1))
            except TypeError:
                return False
        return True

    # What follows is for the adapters.

    _lists_options = False
    """Whether `options` gives the controls. This class has no such member, since users have fields of that name."""
    _replays = False
    """Whether an earlier state is had only by playing its episode again."""
    _prunes = False
    """Whether parts of the state that were never seen to change are left out of the features."""
    _left_out: Mapping[str, str] = {}
    """What `_views` leaves out of a state, with the reasons."""
    _is_cut_off = False
    """Whether the horizon only cuts off a task that goes on."""
    _guesses_horizon = False
    """Whether the horizon is the stage at which all trial episodes were truncated."""

    def _as_stored(self, state_schema: Mapping[str, Any]) -> "Simulator":
        """This simulator, showing its states as it did to the run that stored `state_schema`."""
        return self

    def _copier(self) -> Any:
        """The `Copier` of the states, if this simulator knows better than a trial."""
        return None

    def _adopted(self, given: Any) -> Any:
        """A state from outside, in the form that `step` takes."""
        return given

    def _stage_of(self, state: Any) -> int | None:
        return None

    def _views(self, states: list[Any]) -> list[Any]:
        """The parts of `states` from which features are derived."""
        return states

    def _flat(self, values: np.ndarray) -> np.ndarray:
        """The default `features` of states that are numbers [batch, ...]."""
        return values if values.ndim > 1 else values[:, None]
