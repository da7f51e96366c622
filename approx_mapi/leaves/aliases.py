"""Finds containers that only index the objects of another list in the state. A Mesa model has several."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

from approx_mapi.leaves.paths import Path, Step, name_of
from approx_mapi.leaves.values import attributes_of, items_of, sort_of

Members = list[tuple[tuple[Any, ...], Any]]
"""The objects in a possibly nested container, each with its address: the indices and keys that lead to it."""

_MAX_DEPTH = 3
_QUEUED_FRACTION = 0.25
"""If this fraction of the objects or more queue behind another under the same key, their order is informative."""


def aliases(states: Sequence[Any]) -> dict[Path, str]:
    """Return the path of each redundant container, with the name of the list that holds the same information."""
    lists: dict[Path, list[Members]] = {}
    containers, found = dict(_containers(states, ())), {}
    for path, own in sorted(containers.items(), key=lambda entry: not _is_flat(entry[1])):
        if original := next((other for other, listed in lists.items() if _repeats(own, listed)), None):
            found[path] = name_of(original)
        elif _is_flat(own):
            lists[path] = own
    return found


def _containers(values: Sequence[Any], path: Path) -> Iterator[tuple[Path, list[Members]]]:
    """Yield the path of each container of objects below `values`, with its members in each sampled state."""
    sorts = set(map(sort_of, values))
    if sorts == {"object"} and len(path) < _MAX_DEPTH:
        rows = [attributes_of(value) for value in values]
        for name in (name for name in rows[0] if all(name in row for row in rows)):
            yield from _containers([row[name] for row in rows], (*path, Step("attribute", name)))
    elif path and sorts <= {"list", "mapping"}:
        try:
            members = [list(_members(value, ())) for value in values]
        except (TypeError, RecursionError):
            return
        if any(members):
            yield path, members


def _members(value: Any, address: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Yield (address, object) pairs. Raise TypeError if the container holds anything but objects and None."""
    if (sort := sort_of(value)) == "object":
        yield address, value
    elif sort == "mapping" and all(item is None for item in value.values()):  # a dict used as an ordered set
        yield from _members(list(value), address)
    elif sort in ("list", "mapping"):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(items_of(value)):
            yield from _members(item, (*address, key))
    elif sort != "none":
        raise TypeError


def _is_flat(samples: list[Members]) -> bool:
    return all(
        len(address) == 1 and type(address[0]) is int and address[0] == place
        for members in samples
        for place, (address, _) in enumerate(members)
    )


def _repeats(samples: list[Members], originals: list[Members]) -> bool:
    """Return whether a container holds the same objects as a flat list, and its layout adds no information."""
    own, others = (
        [[id(member) for _, member in members] for members in container] for container in (samples, originals)
    )
    if _is_flat(samples):
        return own == others
    if list(map(sorted, own)) != list(map(sorted, others)):
        return False
    if _address_is_attribute([pair for members in samples for pair in members]):
        return True
    cells = [[(address[:-1], member) for address, member in members] for members in samples]
    queued = sum(count - 1 for members in cells for count in Counter(address for address, _ in members).values())
    is_in_order = all(map(_keeps_order, cells, others))
    return (is_in_order or queued < _QUEUED_FRACTION * sum(map(len, own))) and _address_is_attribute(
        [pair for pairs in cells for pair in pairs]
    )


def _keeps_order(members: Members, ids: list[int]) -> bool:
    places = [(address, ids.index(id(member))) for address, member in members]
    return all(one[0] != other[0] or one[1] < other[1] for one, other in pairwise(places))


def _address_is_attribute(members: Members) -> bool:
    """Return whether each object's address equals its class or an attribute, the same one for all objects."""
    names: set[str] | None = None
    for address, member in members:
        wanted, own = address[0] if len(address) == 1 else address, attributes_of(member) | {"__class__": type(member)}
        matching = {name for name in names or own if type(own.get(name)) is type(wanted) and own[name] == wanted}
        if not (names := matching):
            return False
    return True
