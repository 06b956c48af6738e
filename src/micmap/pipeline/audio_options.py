"""What the user says about the sounds, as `calibrate`, `locate` and `arrivals` all take it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from micmap.errors import InputError, require_choice
from micmap.pipeline.inputs import Opened, is_path
from micmap.records import AnyPath, Recording

MOTIONS = ("auto", "still", "moving")

Events = AnyPath | Sequence[Sequence[float | None]]
"""A file, or rows of `(start, end)` or `(start, end, low, high)`."""


@dataclass(frozen=True)
class AudioOptions:
    events: Events | None
    picker: str
    band: Sequence[float] | None
    signal: AnyPath | Recording | None
    motion: str

    def __post_init__(self) -> None:
        require_choice("motion", self.motion, MOTIONS)

    def settled(self, for_still_sounds: bool = False) -> AudioOptions:
        """An option that only still sounds take spares `auto` the listening for motion."""
        for_still_sounds |= self.events is not None or self.picker != "direct-path"
        if for_still_sounds and self.motion == "auto" and self.signal is None:
            return replace(self, motion="still")
        return self

    def refuse_for_table(self, opened: Opened) -> None:
        if self.band is not None or self.signal is not None or self.motion == "moving":
            cause = "is an arrival table; band, signal and motion need audio"
            raise InputError(f"{opened.label}: {cause}")

    def settings(self, opened: Opened) -> dict[str, Any]:
        """As a result records them."""
        return {
            "events": self.events,
            "picker": self.picker if opened.recordings else None,
            "skip": opened.skipped or None,
            "band": self.band,
            "signal": self.signal if is_path(self.signal) else None,
            "motion": self.motion,
        }
