"""What a command hands back."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from benchmarks import markdown
from benchmarks.judging import Run


class Findings(NamedTuple):
    text: str
    sound: bool  # ddsbc ran, and was never wrong and never failed

    @classmethod
    def of(cls, text: str, ours: Sequence[Run]) -> "Findings":
        return cls(text, bool(ours) and all(run.counts for run in ours))

    @classmethod
    def with_remarks(
        cls, text: str, runs: Mapping[str, Run], skipped: Mapping[str, str] | None = None
    ) -> "Findings":
        remarks = markdown.remarks(runs.items(), skipped or {})
        return cls.of(markdown.paragraphs(text, remarks), list(runs.values()))
