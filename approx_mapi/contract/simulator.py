"""`Simulator`, the interface for problems in plain Python. Worker processes import it, so it imports no torch."""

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
    """A multiagent control problem, written in plain Python for one state at a time. A state is any Python object.

    Subclass it, set `control_counts` (or `control_ranges`), and implement `initial` and `step`. The attributes and
    methods mean what they do in `Problem`, without the batch axis. Methods may draw random numbers from `rng`,
    `random` and `np.random`, all of which the engine seeds.

    `step` may modify its state in place, because the engine first copies any state that it will need again. The other
    methods should only read the state, because they do not always get a copy. In evaluation and in played episodes
    they get the live object, until a spot check sees one modify or keep it. A state that pickle cannot copy is
    always passed as it is.

    A state keeps the types that the simulator gave it, with one exception: if a method treats a list or tuple of
    numbers as an array, and so raises `TypeError` or `AttributeError`, it is called again with a float64 array.

    Instead of `control_counts` and `allowed`, a simulator may define a method `options(state)`. That method returns
    one list for each agent, of any length, whose items may be anything that a state may hold. Control k picks the
    k-th item, and an agent whose list is empty gets control 0.
    """

    control_counts: Sequence[int]
    control_ranges: Sequence[tuple[float, float]] | None = None
    discount: float = 1.0
    horizon: int | None = None
    maximize: bool = False
    average: bool = False
    deterministic: bool = False
    """Set this if `step` is not random. One sample of each Q-factor is then enough."""
    workers: int | None = None
    """The number of worker processes. By default, one for each torch thread, if the work repays starting them."""

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> Any:
        """Return a start state."""

    @abstractmethod
    def step(self, state: Any, controls: Sequence[Any], rng: np.random.Generator) -> tuple[Any, ArrayLike]:
        """Apply one control for each agent. Return the next state, and the team's cost or a cost for each agent."""

    def terminal(self, state: Any) -> bool:
        return False

    def terminal_cost(self, state: Any) -> ArrayLike:
        return 0.0

    def allowed(self, state: Any) -> ArrayLike:
        """Return the action mask: for each agent, one flag for each of its controls."""
        counts = np.array(self.control_counts if self.control_ranges is None else [1] * len(self.control_ranges))
        return np.arange(counts.max()) < counts[:, None]

    def feasible(self, state: Any, controls: Sequence[Any]) -> bool:
        return True

    def base_policy(self, state: Any) -> ArrayLike:
        """Return each agent's control under the heuristic to improve.

        Unless this is overridden, the engine uses random allowed controls, and not the placeholder returned here.
        """
        return (
            [0] * len(self.control_counts)
            if self.control_ranges is None
            else [bounds[0] for bounds in self.control_ranges]
        )

    def base_control(self, state: Any, earlier: Sequence[Any]) -> Any:
        """Return the next agent's heuristic control, given its predecessors'. An alternative to `base_policy`."""
        raise MapiError(f"{type(self).__name__} defines no base_control")

    def things(self, state: Any) -> Mapping[str, Things]:
        """Describe the state as named kinds of `Things`, each of any length. By default the engine infers them."""
        raise MapiError(f"{type(self).__name__} defines no things")

    def features(self, state: Any) -> ArrayLike:
        return state

    def agent_order(self, state: Any) -> Sequence[int]:
        raise MapiError(f"order 'state' needs an agent_order method, which {type(self).__name__} lacks")

    def draw(self, state: Any, axes: "Axes") -> None:
        raise MapiError(f"{type(self).__name__} cannot be drawn: give it a draw(state, axes) method")

    def defines(self, method: str) -> bool:
        """Return whether the optional `method` is overridden. An unrelated member of the same name does not count."""
        if method == "options" or (method == "allowed" and self._lists_options):
            return self._lists_options
        default, own = getattr(Simulator, method, None), getattr(self, method, None)
        if default is None or not callable(own) or getattr(own, "__func__", None) is default:
            return False
        if method in ("things", "feasible"):  # a user's helper may have one of these names, with other parameters
            try:
                inspect.signature(own).bind(*range(default.__code__.co_argcount - 1))
            except TypeError:
                return False
        return True

    # The members below are hooks for the adapters, not for users.

    _lists_options = False
    """Whether `options` defines the controls. There is no default `options`, as users have attributes of that name."""
    _replays = False
    """Whether an earlier state can be recovered only by replaying its episode."""
    _prunes = False
    """Whether parts of the state that were never seen to change are left out of the features."""
    _left_out: Mapping[str, str] = {}
    """The parts of a state that `_views` omits, each with the reason."""
    _is_cut_off = False
    """Whether the horizon is only a time limit on a continuing task."""
    _guesses_horizon = False
    """Whether the horizon was inferred from the stage at which all trial episodes were truncated."""

    def _as_stored(self, state_schema: Mapping[str, Any]) -> "Simulator":
        """Return a version of this simulator that presents its states as in the run that saved `state_schema`."""
        return self

    def _copier(self) -> Any:
        """Return the `Copier` for the states, or None to let the engine choose one by trial."""
        return None

    def _adopted(self, given: Any) -> Any:
        """Convert a state supplied by the user to the form that `step` takes."""
        return given

    def _stage_of(self, state: Any) -> int | None:
        return None

    def _views(self, states: list[Any]) -> list[Any]:
        """Return the parts of `states` from which features are derived."""
        return states

    def _flat(self, values: np.ndarray) -> np.ndarray:
        """Return the default `features` of purely numeric states, given as `values` [batch, ...]."""
        return values if values.ndim > 1 else values[:, None]
