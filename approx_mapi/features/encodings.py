"""Encode attributes for the networks: centre large values before rounding, flag missing ones, and split up dates."""

import math
from collections.abc import Iterator, Mapping
from typing import Literal

import torch
from pydantic import BaseModel
from torch import Tensor

from approx_mapi.contract.things import Leaf, Things
from approx_mapi.runtime.constants import constant

MOST_CATEGORIES = 65
"""Labels with more codes than this are binary encoded instead of one-hot encoded."""
_DAY, _YEAR = 86_400, 31_556_952
_MIN_SEASONAL_SPAN = 0.9 * _YEAR
"""Dates that span less get no season feature, since the other seasons would be inputs unseen in training."""
_RECORD_SPREAD_STAGES = 300
_UNIX_TIMES = 0.6e9, 4.2e9
"""The years 1989 to 2103. An attribute whose values all lie in this range is treated as a timestamp."""
_FLOAT32_STEPS = 2**20
"""The number of steps in a range that float32 resolves with digits to spare."""
_LAST_DIGITS_MODULUS = 1024
_MAX_DATE_PAIRS = 3
_NON_FINITE = "nan", "inf", "-inf"
_MIN_CLOCK_RATE = 0.25
"""A clock advances in more than this fraction of stages. It may pause, since decisions can be simultaneous."""
_MIN_CLOCK_CORRELATION = 0.3
"""The bound is low because a false match only adds a column, and a bad base policy lets due dates lag far behind."""
_MAX_STD_RATIO = 0.5
"""A difference is kept if its standard deviation is below this fraction of the attribute's own."""


class Encoding(BaseModel):
    """How one input attribute of the networks is computed from the raw attribute `of`."""

    of: str
    view: Literal["plain", "bounded", "nan", "inf", "-inf", "sine", "cosine", "weekday", "digits", "bit"] = "plain"
    scale: float = 1
    sentinel: int | float | None = None
    """An outlier that marks a missing value, such as -999999."""
    minus: tuple[str, str] | Literal["least"] | None = None
    """What to subtract: another attribute, as (kind, name), or this attribute's minimum within the state."""
    origin: list[int] | list[float] = []
    fills: tuple[float, float, float] | None = None
    """The replacements for NaN, infinity and minus infinity."""
    codes: int = 0

    def values(self, kind: Things, things: Mapping[str, Things]) -> Tensor:
        values = kind.at if self.of == "at" else kind.attributes[self.of]
        if self.sentinel is not None:
            values = values.double().where(values != self.sentinel, torch.nan)
        if self.minus == "least":
            is_known = values.isfinite() if kind.present is None else values.isfinite() & kind.present
            values = values - values.double().where(is_known, torch.inf).amin(1, keepdim=True)
        elif self.minus:
            other = things[self.minus[0]].attributes[self.minus[1]]
            values = values - other.view(*other.shape, *[1] * (values.dim() - other.dim()))
        if self.origin:
            dtype = torch.float64 if isinstance(self.origin[0], float) else torch.int64
            shape = values.shape[-1:] if len(self.origin) > 1 else ()
            values = values - constant(tuple(self.origin), dtype, values.device).view(shape)
        values = self._viewed(values)
        if self.fills and values.is_floating_point():
            values = values.float().nan_to_num(*self.fills)
        return values.long() if self.codes else values

    def _viewed(self, values: Tensor) -> Tensor:
        if self.view in _NON_FINITE:
            return values.isnan() if self.view == "nan" else values == float(self.view)
        if self.view in ("sine", "cosine"):
            angle = (values.double() % self.scale * (2 * math.pi / self.scale)).float()
            return angle.sin() if self.view == "sine" else angle.cos()
        if self.view in ("weekday", "bit"):
            return (values.double() / self.scale).floor() % (7 if self.view == "weekday" else 2)
        if self.view == "bounded":  # keeps later dates close to the range seen in training
            return (values / self.scale).float().atan()
        return values % _LAST_DIGITS_MODULUS if self.view == "digits" else values


Encodings = dict[str, dict[str, Encoding]]
"""Encodings by kind, then by encoded attribute name. A kind that needs none has no entry."""


def encoded(things: Mapping[str, Things], encodings: Encodings) -> Mapping[str, Things]:
    changed = dict(things)
    for name in encodings.keys() & things.keys():
        kind = things[name]
        attributes = {key: encoding.values(kind, things) for key, encoding in encodings[name].items()}
        changed[name] = Things(attributes.pop("at", kind.at), kind.present, kind.agents)
        changed[name].attributes, changed[name].is_grid = attributes, kind.is_grid
    return changed


def survey(things: Mapping[str, Things], later: Mapping[str, Things]) -> Encodings:
    """Choose encodings from sampled `things` and their values one stage `later`."""
    encodings = {name: _Survey(name, things, later).encodings() for name in things}
    return {
        name: kind
        for name, kind in encodings.items()
        if any(encoding != Encoding(of=key) for key, encoding in kind.items())
    }


class _Survey:
    def __init__(self, name: str, things: Mapping[str, Things], later: Mapping[str, Things]) -> None:
        self.name, self.kind, self.things, self.later = name, things[name], things, later

    def encodings(self) -> dict[str, Encoding]:
        """Return the kind's encodings, most informative first, since other things see only a thing's first columns."""
        names = [*(["at"] if self.kind.at is not None else []), *self.kind.attributes]
        found = sorted((ranked for name in names for ranked in self._of(name)), key=lambda ranked: ranked[0])
        encodings: dict[str, Encoding] = {}
        flags = list[Tensor]()
        for _, suffix, encoding in found:
            values = self._sampled(encoding)
            if encoding.view in _NON_FINITE and any(
                flag.shape == values.shape and (flag == values).float().std() == 0 for flag in flags
            ):
                continue
            flags += [values] if values.dtype == torch.bool else []
            encodings[f"{encoding.of} ({suffix})" if suffix else encoding.of] = encoding
        return encodings

    def _of(self, name: str) -> Iterator[tuple[int, str, Encoding]]:
        """Yield (rank, name suffix, encoding) for each encoding of an attribute. Lower ranks come first in a row."""
        leaf, plain = self.kind._leaves.get(name), Encoding(of=name)
        if (values := self._sampled(plain)).dtype == torch.bool or not len(values):
            yield 0, "", plain if leaf is None else plain.model_copy(update={"fills": (-1, 2, -2)})
            return
        if name != "at" and not (leaf and leaf.codes):
            plain.sentinel = _sentinel(values)
            values = self._sampled(plain)
        gaps = [
            gap
            for gap in _NON_FINITE
            if values.is_floating_point() and plain.model_copy(update={"view": gap})._viewed(values).any()
        ]
        yield from ((0, gap, plain.model_copy(update={"view": gap})) for gap in gaps)
        if leaf and leaf.codes:
            yield from self._of_label(name, leaf)
            return
        known = values[values.isfinite()].double()
        is_constant = len(known) == 0 or bool((known == known[0]).all())
        is_time = name != "at" and not is_constant and _is_time(values, leaf)
        is_wide = values.shape[1] > 1 or self.kind.is_grid
        if name != "at" and not is_constant and not is_wide:
            yield from (
                (-1, f"less {difference.minus}", self._fitted(difference, leaf))
                for difference in self._differences(plain, is_time)
            )
        if not is_time:
            yield 3 * (is_constant and leaf is not None), "", self._fitted(plain, leaf)
            if (
                not is_constant
                and known.max() - known.min() > _FLOAT32_STEPS
                and values.dtype != torch.float32
                and name != "at"
            ):
                yield 3, "last digits", self._fitted(plain.model_copy(update={"view": "digits"}), leaf)
            return
        periods = [_DAY, _DAY / 2][: 1 + (self._raw(name).dim() == 1)] * bool((known % _DAY != known[0] % _DAY).any())
        for period in periods + [_YEAR] * bool(known.max() - known.min() > _MIN_SEASONAL_SPAN):
            for view in ("sine", "cosine"):
                yield (
                    1,
                    f"{view} {period:g}",
                    plain.model_copy(update={"view": view, "scale": period, "fills": (0, 0, 0)}),
                )
        yield 2, "weekday", plain.model_copy(update={"view": "weekday", "scale": _DAY, "fills": (0, 0, 0)})
        if self._picks_records(name, known):
            return
        bounded = {"view": "bounded", "scale": float(known.std()), "origin": [float(known.mean())], "fills": (0, 2, -2)}
        yield 3, "", plain.model_copy(update=bounded)

    def _picks_records(self, name: str, dates: Tensor) -> bool:
        """Return whether a team-level date varies far more between episodes than within one.

        Such a date is a position in recorded data. A network would memorise the records and fail on later dates.
        """
        if (now := self._raw(name)).dim() != 1:
            return False
        step = (self.later[self.name].attributes[name] - now).double().nan_to_num(0, 0, 0).abs().mean()
        return bool(dates.std() > _RECORD_SPREAD_STAGES * step)

    def _of_label(self, name: str, leaf: Leaf) -> Iterator[tuple[int, str, Encoding]]:
        other = (leaf.codes - 1,) * 3
        if name == "at" or leaf.codes <= MOST_CATEGORIES:
            yield 0 if leaf.codes <= 6 else 1, "", Encoding(of=name, fills=other, codes=leaf.codes)
        else:
            for bit in range((leaf.codes - 1).bit_length()):
                yield 3, f"bit {bit}", Encoding(of=name, view="bit", scale=2**bit, fills=(0, 0, 0))

    def _differences(self, plain: Encoding, is_time: bool) -> list[Encoding]:
        """Return encodings that subtract a reference: another date, or a clock or counter that the attribute tracks."""
        own, found = self._raw(plain.of), []
        own_std, is_large = _finite_std(self._sampled(plain)), is_time or _is_large(self._sampled(plain))
        references: list[tuple[str, str] | Literal["least"]] = ["least"] if is_large and own.dim() == 2 else []
        paced = list[tuple[str, str]]()
        for name, kind in self.things.items():
            for key, other in kind.attributes.items():
                is_beside = other.dim() == 1 or (name == self.name and other.shape == own.shape)
                leaf = kind._leaves.get(key)
                if (name, key) == (self.name, plain.of) and own.dim() == 1:
                    break  # each pair of team-level values needs only one difference
                if is_beside and other is not own and other.dtype != torch.bool and not (leaf and leaf.codes):
                    steps = self.later[name].attributes[key] - other if other.dim() == 1 else -other.new_ones(1)
                    is_clock = bool((steps >= 0).all() and (steps > 0).float().mean() > _MIN_CLOCK_RATE)
                    if _is_time(other, leaf) if is_time else is_large or is_clock:
                        references.append((name, key))
                    if is_clock and self._keeps_pace(plain, other):
                        paced.append((name, key))
        for minus in references:
            difference = plain.model_copy(update={"minus": minus})
            if (
                0
                < (std := _finite_std(self._sampled(difference)))
                < (math.inf if is_time or minus in paced else _MAX_STD_RATIO * own_std)
            ):
                found.append(
                    (minus == "least" or self.things[minus[0]].attributes[minus[1]].dim() > 1, std, difference)
                )
        found.sort(key=lambda ranked: ranked[:2])
        return [diff for *_, diff in found if diff.minus != "least" or found[0][0]][: _MAX_DATE_PAIRS if is_time else 1]

    def _keeps_pace(self, plain: Encoding, clock: Tensor) -> bool:
        """Return whether the things' values rise with `clock` [batch], as due dates do even when they are missed."""
        values = plain.values(self.kind, self.things).double()
        if values.dim() != 2:
            return False
        pairs = torch.stack([values, clock.double()[:, None].expand_as(values)])
        is_known = pairs.isfinite().all(0) & (True if self.kind.present is None else self.kind.present.bool())
        return int(is_known.sum()) > 2 and float(pairs[:, is_known].corrcoef()[0, 1]) > _MIN_CLOCK_CORRELATION

    def _fitted(self, encoding: Encoding, leaf: Leaf | None) -> Encoding:
        """Return `encoding` with an origin if its values are large, and with fills if they may be non-finite."""
        values = self._sampled(encoding)
        if (
            _is_large(values)
            and values.dtype != torch.float32
            and self._raw(encoding.of).dim() <= 3 + self.kind.is_grid
        ):
            middle = (
                values.where(values.isfinite(), torch.nan).nanmedian(0).values.nan_to_num()
                if values.is_floating_point()
                else values.median(0).values
            )
            encoding = encoding.model_copy(
                update={"origin": (middle.round() if values.is_floating_point() else middle).tolist()}
            )
            values = self._sampled(encoding)
        if leaf is None and values.isfinite().all():
            return encoding
        known = values[values.isfinite()].float() if values.isfinite().any() else values.new_zeros(1)
        low, high = float(known.min()), float(known.max())
        beyond = (high - low) or 1.0
        # If no sample was non-finite, there is no flag column, so the fills must lie outside the sampled range.
        fills = (
            (float(known.median()), high, low)
            if len(known) < values.numel()
            else (low - beyond / 2, high + beyond, low - beyond)
        )
        return encoding.model_copy(update={"fills": fills})

    def _raw(self, name: str) -> Tensor:
        return self.kind.at if name == "at" else self.kind.attributes[name]

    def _sampled(self, encoding: Encoding) -> Tensor:
        """Return the encoded values [samples, numbers] of the things that are present."""
        values = encoding.values(self.kind, self.things)
        if values.dim() == 1:
            return values[:, None]
        values = (values.flatten(1, 2) if self.kind.is_grid else values)[..., None].flatten(2)
        return values.flatten(0, 1) if self.kind.present is None else values[self.kind.present.bool()]


def _finite_std(values: Tensor) -> float:
    known = values[values.isfinite()].double()
    return float(known.std()) if len(known) > 1 else 0.0


def _is_large(values: Tensor) -> bool:
    """Return whether the values are so large that float32 would blur their variation."""
    known = values.double().nan_to_num(0, 0, 0).abs()
    return bool(known.numel()) and float(known.max()) > min(
        _FLOAT32_STEPS, 1000 * _finite_std(values) or _FLOAT32_STEPS
    )


def _is_time(values: Tensor, leaf: Leaf | None) -> bool:
    known = values[values.isfinite()]
    are_unix_times = len(known) > 0 and _UNIX_TIMES[0] < known.min() <= known.max() < _UNIX_TIMES[1]
    return bool((leaf and leaf.is_time) or are_unix_times)


def _sentinel(values: Tensor) -> int | float | None:
    """Return the minimum or maximum if its distance from the other values exceeds 1,000 times their range."""
    levels = values[values.isfinite()].unique().tolist() if values.shape[1] == 1 else []
    for end, near, far in ((0, 1, -1), (-1, -2, 0)) if len(levels) > 2 else ():
        if abs(levels[end] - levels[near]) > 1000 * abs(levels[near] - levels[far]):
            return levels[end]
    return None
