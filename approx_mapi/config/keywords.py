"""Keyword types of `train` and `resume`, for editors and type checkers. `settings.py` describes each setting."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypedDict


class ResumeKeywords(TypedDict, total=False):
    iterations: int | None
    minutes: float | None
    device: str
    workers: int | None
    devices: int
    precision: Literal["auto", "fp32", "bf16"]
    compile: bool
    memory_mb: int | None


class TrainKeywords(ResumeKeywords, total=False):
    problem: Mapping[str, Any] | str
    horizon: int | None
    optimum: float | None
    seed: int
    rounds: int | None
    round_seconds: float | None
    warm_start: str | Path | None
    network: Mapping[str, Any]
    improvement: Mapping[str, Any]
    evaluation: Mapping[str, Any]
    fitting: Mapping[str, Any]
    scoring: Mapping[str, Any]
    rollout: Mapping[str, Any]
