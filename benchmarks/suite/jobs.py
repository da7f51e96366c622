"""What is to be run: one method on one row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from benchmarks.suite.results import Results
from benchmarks.suite.rows import EXTRA_ROWS, ROWS, Row

RESULT_FILE = "result.json"
"""What a trial leaves in its folder."""


@dataclass(frozen=True)
class Job:
    name: str
    method: str
    """`library` or `ppo`, which train; or `start` or `reference`, which play the two ends of the row's scale."""
    label: str
    minutes: float = 0
    seed: int = 0
    without: str | None = None
    """The name of an ablation: the mechanism that is switched off."""

    @property
    def row(self) -> Row:
        return (ROWS | EXTRA_ROWS)[self.name]

    @property
    def time_limit(self) -> float:
        """In seconds. It leaves room for the imports and the scoring, and for a run that overstays a little."""
        return 1.25 * 60 * self.minutes + 240


def missing_ends(rows: Sequence[Row], results: Results) -> Iterator[Job]:
    """The jobs that play the starts and the reference rules which have no score yet."""
    for row in rows:
        for end in ("start", "reference") if row.reference is None else ("start",):
            if "score" not in results.get(end, {}).get(row.name, {}):
                yield Job(row.name, end, end)
