"""The four kinds of table that micmap reads, under one name."""

from pathlib import Path

from micmap.formats.arrivals import read_arrivals, write_arrivals
from micmap.formats.events import read_events
from micmap.formats.positions import read_distances, read_positions, write_positions
from micmap.records import AnyPath

__all__ = [
    "is_table",
    "read_arrivals",
    "read_distances",
    "read_events",
    "read_positions",
    "write_arrivals",
    "write_positions",
]

# Workbooks count, so that the table reader can say how to convert them.
TABLE_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xls", ".ods"}


def is_table(path: AnyPath) -> bool:
    """Whether an input is meant as a table and not as audio."""
    return Path(path).suffix.lower() in TABLE_SUFFIXES and not Path(path).is_dir()
