"""Whether an environment's spaces are those that a policy was trained on, beyond the count of their numbers."""

import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from approx_mapi.adapters.environments.protocols import Layout
from approx_mapi.adapters.environments.spaces import Part
from approx_mapi.errors import MapiError


def described_spaces(layout: Layout) -> dict[str, dict[str, Any]]:
    """Plain data, for a checkpoint. The bounds of an observed `Box` mean nothing to the networks."""
    observed = {
        part.name("observation"): _described(part, has_limits=not isinstance(part.space, spaces.Box))
        for part in layout.parts
    }
    return observed | {part.name("action"): _described(part, has_limits=True) for part in layout.actions.parts}


def _described(part: Part, has_limits: bool) -> dict[str, Any]:
    axes = [int(size) for size in part.space.shape if size != 1]
    limits = zlib.crc32((np.array(part.limits(), np.float32) + 0.0).tobytes()) if has_limits else None
    return {"axes": axes, "limits": limits, "is_real": part.is_real, "text": f"{part.space}"[:120]}


def require_like_spaces(trained: Mapping[str, Mapping[str, Any]], own: Mapping[str, Mapping[str, Any]]) -> None:
    """A network gives a real action as a share of its range, which may be what is wanted on other bounds."""
    for name in (name for name in own if name in trained):
        then, now = trained[name], own[name]
        message = f"{name} was {then['text']} in training, and is {now['text']} here"
        if then["axes"] != now["axes"] or (then["limits"] != now["limits"] and not then["is_real"] & now["is_real"]):
            raise MapiError(f"{message}, so the policy would misread it")
        if then["limits"] != now["limits"]:
            warnings.warn(f"{message}: the policy's actions are stretched to the new bounds", stacklevel=1)
