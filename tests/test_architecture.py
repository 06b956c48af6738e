"""The folders import each other only as the manual says."""

import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).resolve().parent.parent / "src" / "micmap"
CORE = {"records", "findings", "errors", "clocks", "geometry", "threads", "memory", "version"}
ALLOWED = {
    "estimation": set(),
    "audio": {"estimation"},
    "selfcal": {"estimation"},
    "sources": {"estimation"},
    "tracking": set(),
    "formats": {"tracking"},
    "report": {"formats", "tracking"},
    "simulation": {"formats", "selfcal", "audio"},
}


@pytest.mark.parametrize("folder", ALLOWED)
def test_a_folder_imports_only_what_lies_below_it(folder):
    code = "\n".join(path.read_text("utf-8") for path in (SOURCE / folder).rglob("*.py"))
    imported = set(re.findall(r"^\s*from micmap(?:\.| import )(\w+)", code, re.MULTILINE))
    saving = {"pipeline"} if folder == "tracking" else set()  # A track's `save`.
    assert imported - CORE - saving - {folder} == ALLOWED[folder]
