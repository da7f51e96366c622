"""How the engine reads a problem, for its author."""

from dataclasses import dataclass, field

from approx_mapi.contract.adapter import reader_of, traits_of
from approx_mapi.contract.problem import Problem
from approx_mapi.features.code import as_code
from approx_mapi.features.inference import infer_schema
from approx_mapi.features.probing import probe
from approx_mapi.features.schema import FeatureSchema
from approx_mapi.runtime import noise

_SECONDS = 5


@dataclass(frozen=True)
class Description:
    """What `check` found. Printed, it is what the command prints."""

    notes: list[str] = field(default_factory=list)
    """What the engine found out about the controls and the agents."""
    unseen: dict[str, str] = field(default_factory=dict)
    """The parts of the state that the networks do not see, or not always, each with the reason."""
    things: str | None = None
    """The `things` method that says how the state is read, unless the problem has `things` or `features`."""

    def __str__(self) -> str:
        unseen = [f"  {name} {reason}" for name, reason in self.unseen.items()]
        code = ["The state is read as below. To correct that, paste it into the problem's class.\n", self.things or ""]
        heading = ["The networks do not see all of the state:"] * bool(unseen)
        return "\n".join(["No fault found.", *self.notes, *heading, *unseen, *(code if self.things else ())])


def describe(problem: Problem) -> Description:
    if problem.defines("features"):
        unseen = dict(reader_of(problem).unseen()) if traits_of(problem).keeps_time else {}
        return Description(reader_of(problem).description(), unseen)
    with noise.seeded(0, "probe"):
        schema = infer_schema(problem, probe(problem, _SECONDS))
    if schema.guesses is None:
        return Description(
            [*_notes(schema), "The networks see what `things` lists."], dict(reader_of(problem).unseen())
        )
    types, unseen = reader_of(problem).leaf_types(), dict(reader_of(problem).unseen())
    shown = [(it, [mask for mask in it.masks if not types[mask.field].role]) for it in schema.guesses.values()]
    for guess, masks in shown:
        # A term of several kinds is seen on each side of a flag, or without it.
        for term in (it for it in (*guess.at, *guess.attributes.values()) if masks and it.form != "numbers"):
            if sum(term in other.terms for other, _ in shown) == 1:
                unseen[term.field] = "is hidden in unused slots, since it changed nothing there"
    fixed = [it.name for it in schema.kinds if not (it.agents or it.placed or it.masked or it.is_grid)]
    return Description(_notes(schema), unseen, as_code(schema.guesses, types, traits_of(problem).library, fixed))


def _notes(schema: FeatureSchema) -> list[str]:
    lines, space, naming = [], schema.space, schema.naming
    if space and space.links is not None:
        nodes = len({node for link in space.links for node in link})
        lines.append(f"Distances run along a graph of {nodes} nodes, as the agents' moves show it.")
    if space and (space.moves or space.destinations):
        lines.append("Controls move the agents.")
    if schema.has_options:
        lines.append("Control k picks the k-th of an agent's options, which one network scores.")
    for pointer in schema.pointers:
        lines.append(f"The number {pointer.attribute} brings that row of {pointer.kind} along.")
    if naming:
        lines.append(f"Control {f'{naming.shift} + ' * bool(naming.shift)}k names row k of {naming.kind}.")
    if shared := schema.shared_cost:
        lines.append(f"A stage costs {shared.cost:.4g} more unless all agents take control {shared.idle}.")
    if any(kind.agents and kind.distinct for kind in schema.kinds):
        lines.append("The agents may differ in ways that the state does not show, so the networks tell them apart.")
    return lines
