"""The engine's reading of a problem, in words and as code."""

from approx_mapi.core import noise
from approx_mapi.core.problem import Problem
from approx_mapi.features.guessing import as_code
from approx_mapi.features.probing import is_plain, probe
from approx_mapi.features.reading import read

_SECONDS = 5


def describe(problem: Problem) -> list[str]:
    """Lines that tell what the networks will see of `problem`."""
    if problem.defines("features"):
        return ["The networks see the problem's own features."]
    with noise.seeded(0, "probe"):
        sample = probe(problem, _SECONDS)
        reading = read(problem, sample)
    lines, space, naming = [], reading.space, reading.naming
    if space and space.links is not None:
        nodes = len({node for link in space.links for node in link})
        lines.append(f"Distances run along a graph of {nodes} nodes, as the agents' moves show it.")
    if space and (space.moves or space.destinations):
        lines.append("Controls move the agents.")
    if naming:
        lines.append(f"Control {f'{naming.shift} + ' * bool(naming.shift)}k names row k of {naming.kind}.")
    if shared := reading.shared_cost:
        lines.append(f"A stage costs {shared.cost:.4g} more unless all agents take control {shared.idle}.")
    if any(kind.agents and kind.distinct for kind in reading.kinds):
        lines.append("The agents may differ in ways that the state does not show, so the networks tell them apart.")
    if reading.guesses is None:
        return lines
    if is_plain(problem, sample.states):
        lines.append("The state is read as below. To correct that, paste it into the problem's class.\n")
    else:
        lines.append("The state is read as below, each list's items side by side. To correct that, write `things`.\n")
    return [*lines, as_code(reading.guesses)]
