"""Describe to a problem's author how the library reads its state."""

from dataclasses import dataclass, field

from approx_mapi.contract.adapter import reader_of, traits_of
from approx_mapi.contract.problem import Problem
from approx_mapi.features.code import as_code
from approx_mapi.features.inference import infer_schema
from approx_mapi.features.probing import probe
from approx_mapi.features.schema import FeatureSchema
from approx_mapi.runtime import noise

_PROBE_SECONDS = 5


@dataclass(frozen=True)
class Description:
    """The result of `check`. Converting it to a string gives the text that the command prints."""

    notes: list[str] = field(default_factory=list)
    """What was inferred about the controls and the agents."""
    unseen: dict[str, str] = field(default_factory=dict)
    """The parts of the state that are always or sometimes hidden from the networks, each with the reason."""
    things: str | None = None
    """The guessed `things` method as source code, or None if the problem defines `things` or `features`."""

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
        schema = infer_schema(problem, probe(problem, _PROBE_SECONDS))
    if schema.guesses is None:
        return Description(
            [*_notes(schema), "The networks see what `things` lists."], dict(reader_of(problem).unseen())
        )
    types, unseen = reader_of(problem).leaf_types(), dict(reader_of(problem).unseen())
    shown = [(guess, [mask for mask in guess.masks if not types[mask.field].role]) for guess in schema.guesses.values()]
    for guess, masks in shown:
        # A term that several kinds share is not hidden: it is seen on both sides of a flag, or without the mask.
        for term in (term for term in (*guess.at, *guess.attributes.values()) if masks and term.form != "numbers"):
            if sum(term in other.terms for other, _ in shown) == 1:
                unseen[term.field] = "is hidden in unused slots, since it changed nothing there"
    fixed = [kind.name for kind in schema.kinds if not (kind.agents or kind.placed or kind.masked or kind.is_grid)]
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
