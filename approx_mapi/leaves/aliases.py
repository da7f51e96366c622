"""Containers that only index objects which another list of the state holds too, as a Mesa model has several."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

from approx_mapi.leaves.paths import Path, Step, name_of
from approx_mapi.leaves.values import attributes_of, items_of, sort_of

Members = list[tuple[tuple[Any, ...], Any]]
"""The objects in a container, however nested, each with the indices and keys that lead to it."""

_DEEPEST = 3
_CROWDED = 0.25
"""If more of the objects wait behind another under their key, their order there is worth reading."""


def aliases(states: Sequence[Any]) -> dict[Path, str]:
    """The paths of such containers, each with the name of the list that says all that it does."""
    lists: dict[Path, list[Members]] = {}
    containers, found = dict(_containers(states, ())), {}
    for path, own in sorted(containers.items(), key=lambda it: not _is_flat(it[1])):
        if original := next((other for other, it in lists.items() if _repeats(own, it)), None):
            found[path] = name_of(original)
        elif _is_flat(own):
            lists[path] = own
    return found


def _containers(values: Sequence[Any], path: Path) -> Iterator[tuple[Path, list[Members]]]:
    sorts = set(map(sort_of, values))
    if sorts == {"object"} and len(path) < _DEEPEST:
        rows = [attributes_of(it) for it in values]
        for name in (name for name in rows[0] if all(name in row for row in rows)):
            yield from _containers([row[name] for row in rows], (*path, Step("attribute", name)))
    elif path and sorts <= {"list", "mapping"}:
        try:
            members = [list(_members(it, ())) for it in values]
        except (TypeError, RecursionError):
            return
        if any(members):
            yield path, members


def _members(value: Any, address: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Raises a TypeError at anything but objects and None."""
    if (sort := sort_of(value)) == "object":
        yield address, value
    elif sort == "mapping" and all(it is None for it in value.values()):  # an ordered set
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
    own, others = ([[id(it) for _, it in members] for members in each] for each in (samples, originals))
    if _is_flat(samples):
        return own == others
    if list(map(sorted, own)) != list(map(sorted, others)):
        return False
    if _is_told([it for members in samples for it in members]):
        return True
    cells = [[(address[:-1], it) for address, it in members] for members in samples]
    waiting = sum(count - 1 for members in cells for count in Counter(address for address, _ in members).values())
    is_in_order = all(map(_keeps_order, cells, others))
    return (is_in_order or waiting < _CROWDED * sum(map(len, own))) and _is_told([it for one in cells for it in one])


def _keeps_order(members: Members, ids: list[int]) -> bool:
    places = [(address, ids.index(id(it))) for address, it in members]
    return all(one[0] != other[0] or one[1] < other[1] for one, other in pairwise(places))


def _is_told(members: Members) -> bool:
    """Whether one attribute of each object, or its class, is its address."""
    names: set[str] | None = None
    for address, it in members:
        wanted, own = address[0] if len(address) == 1 else address, attributes_of(it) | {"__class__": type(it)}
        telling = {name for name in names or own if type(own.get(name)) is type(wanted) and own[name] == wanted}
        if not (names := telling):
            return False
    return True
