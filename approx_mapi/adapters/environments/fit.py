"""Checks that an environment's spaces match those that a policy was trained on, in more than their sizes."""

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
    """Describe the spaces as plain data for a checkpoint. The networks ignore an observed `Box`'s bounds."""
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
    """Raise if the spaces differ. Other bounds of a continuous action only warn, since the policy's output scales."""
    for name in (name for name in own if name in trained):
        then, now = trained[name], own[name]
        message = f"{name} was {then['text']} in training, and is {now['text']} here"
        if then["axes"] != now["axes"] or (then["limits"] != now["limits"] and not then["is_real"] & now["is_real"]):
            raise MapiError(f"{message}, so the policy would misread it")
        if then["limits"] != now["limits"]:
            warnings.warn(f"{message}: the policy's actions are stretched to the new bounds", stacklevel=1)
