"""What micmap has to say about a run, as records, and the verdict that follows from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

Verdict = Literal["good", "weak", "failed"]
Severity = Literal["note", "warning", "weak", "failed"]
UNCLASSIFIED = "unclassified"  # The code of a text that was saved without one.


class Finding(NamedTuple):
    """`code` is for programs and is kept for good; `text` is for people and may change.

    `subject` is the microphone, device, file or event concerned, and empty for the whole run. A
    `note` holds even for a good result, a `warning` names what was repaired or left out, and
    `weak` and `failed` are reasons for those verdicts.
    """

    code: str
    severity: Severity
    subject: str
    text: str


Report = Callable[[Finding], None]
"""Called with each finding as it is made."""


def weak(code: str, text: str, subject: str = "") -> Finding:
    return Finding(code, "weak", subject, text)


def verdict_of(findings: Iterable[Finding]) -> Verdict:
    severities = {finding.severity for finding in findings}
    return "failed" if "failed" in severities else "weak" if "weak" in severities else "good"


def texts(findings: Iterable[Finding], *severities: Severity) -> list[str]:
    return [finding.text for finding in findings if finding.severity in severities]


def from_texts(
    verdict: Verdict = "good",
    reasons: Sequence[str] = (),
    warnings: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> list[Finding]:
    """The findings of a result that was saved without codes."""
    groups: list[tuple[Severity, Sequence[str]]] = [
        ("failed" if verdict == "failed" else "weak", reasons),
        ("warning", warnings),
        ("note", notes),
    ]
    return [Finding(UNCLASSIFIED, level, "", text) for level, group in groups for text in group]
