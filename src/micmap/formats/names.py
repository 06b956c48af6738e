"""Names as users write them: ordering them, and matching those of two files."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import PureWindowsPath

LOSSLESS_SUFFIXES = {
    *(".wav", ".wave", ".bwf", ".rf64", ".w64", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".au"),
}
AUDIO_SUFFIXES = LOSSLESS_SUFFIXES | {
    *(".mp3", ".ogg", ".oga", ".opus", ".m4a", ".aac", ".wma", ".amr", ".wv"),
    *(".mp4", ".mov", ".3gp", ".webm"),
}


def tidy(name: str) -> str:
    """One spelling for names that look alike: macOS decomposes accents, other systems do not."""
    return unicodedata.normalize("NFC", name.encode(errors="replace").decode()).strip()


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts `mic2` before `mic10`, whatever the letter case."""
    parts = re.split(r"(\d+)", tidy(name).casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name


def match_names(names: Sequence[str], known: Sequence[str]) -> dict[str, int]:
    """The row of `known` for each name that has one.

    Case, and an audio file's folder and suffix, count only where they tell rows apart.
    """
    exact = {tidy(name): row for row, name in enumerate(known)}
    folded = {_loose(name): row for row, name in enumerate(known)}
    uses = Counter(_loose(name) for name in [*names, *known])
    rows = {}
    for name in names:
        key = _loose(name)
        if tidy(name) in exact:
            rows[name] = exact[tidy(name)]
        elif key in folded and uses[key] == 2:
            rows[name] = folded[key]
    return rows


def _loose(name: str) -> str:
    path = PureWindowsPath(folded := tidy(name).casefold())  # It takes both kinds of slash.
    return path.stem if path.suffix in AUDIO_SUFFIXES else folded
