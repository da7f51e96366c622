"""Inspect which arguments a user's function takes. Imports no torch."""

import inspect
from collections.abc import Callable
from typing import Any


def takes_stage(policy: Callable[..., Any]) -> bool:
    try:
        return "stage" in inspect.signature(policy).parameters
    except (TypeError, ValueError):  # a built-in function may have no signature
        return False
