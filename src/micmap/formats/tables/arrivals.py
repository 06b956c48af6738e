"""Arrival tables: a column a microphone, a row an event, and optional columns about each time."""

from __future__ import annotations

import re
from itertools import pairwise

import numpy as np

from micmap.errors import listing
from micmap.findings import Report
from micmap.formats.atomic import write_text
from micmap.formats.names import match_names
from micmap.formats.tables.numerals import SECONDS, Units, is_number, is_word
from micmap.formats.tables.table import Heading, Table, read_table, table_text
from micmap.records import AnyPath, Array, Arrivals

WEIGHT_PREFIX = "weight_"
_WEIGHT_HEADING = re.compile(r"weight[_ ](.+)|(.+)[_ ]weight", re.IGNORECASE | re.DOTALL)
_ALTERNATIVE_HEADING = re.compile(r"alternative[_ ](.+)", re.IGNORECASE | re.DOTALL)
_DIRECT_HEADING = re.compile(r"direct[_ ]db[_ ](.+)", re.IGNORECASE | re.DOTALL)
_COMPANION_HEADINGS = (_WEIGHT_HEADING, _ALTERNATIVE_HEADING, _DIRECT_HEADING)
_LABEL_KEY = re.compile(
    r"|unnamed\d*|index|idx|id|no|nr|row|number|name|label|notes?|comments?|remarks?|time(stamp)?"
    r"|(event|clap|sound|source)s?(id|no|nr|number|index|name)?"
)
_MICROPHONE_KEY = re.compile(r"(mic|microphone|channel|device|station|recorder|sensor)s?(id|name)?")
OTHER_TABLES = {
    "positions": [{"name", "x", "y"}, {"x", "y", "z"}, {"easting", "northing"}],
    "events": [{"start", "end"}, {"begintime", "endtime"}],
}
# Spread of the delays once clocks and emission times are taken out, in the table's own unit.
LONGEST_SECONDS = 0.7  # 240 m of path; a room's delays in milliseconds spread over 1 to 30.
LONGEST_MILLISECONDS = 40.0  # A room's delays in samples spread over hundreds.
FEWEST_INDEX_ROWS = 3  # Fewer rows may count upwards by chance.


def read_arrivals(path: AnyPath, report: Report | None = None) -> Arrivals:
    """Read a table in seconds, or in the unit that its headings state."""
    table = read_table(path, report=report)
    _refuse_other_tables(table)
    weighted, seconds, levels = (_companions(table, form) for form in _COMPANION_HEADINGS)
    companions = {*weighted.values(), *seconds.values(), *levels.values()}
    columns = [
        column
        for column in range(len(table.header))
        if column in weighted or (column not in companions and _holds_times(table, column))
    ]
    if len(columns) < 2:
        raise table.error("needs a column of arrival times for each microphone")
    names, stated = _microphone_names(table, columns)
    times = np.column_stack([table.numbers(k, SECONDS, heading_unit=stated) for k in columns])

    def beside(found: dict[int, int], absent: float, units: Units | None = None) -> Array:
        values = np.full_like(times, absent)
        for k, column in enumerate(columns):
            if column in found:
                values[:, k] = table.numbers(found[column], units, heading_unit=stated)
        return values

    weights = beside(weighted, 1.0)
    # A column that has weights of its own is a microphone, whatever it is called.
    seconds, levels = (
        {column: other for column, other in found.items() if other not in columns}
        for found in (seconds, levels)
    )
    if (bad := ~np.isnan(times) & ~(weights >= 0)).any():
        raise table.error("a weight is missing or negative", int(bad.any(axis=1).argmax()))
    if table.short_lines:
        lines = listing([str(line) for line in table.short_lines])
        table.warn(
            "short-rows", f"these lines end early, so their last arrivals count as missing: {lines}"
        )
    if not stated and (unit := likely_unit(times)):
        table.warn("unit-suspect", unit)
    return Arrivals.from_times(
        times,
        names,
        weights,
        alternatives=beside(seconds, np.nan, SECONDS) if seconds else None,
        direct_db=beside(levels, np.nan) if levels else None,
    )


def arrivals_text(arrivals: Arrivals) -> str:
    """The weights are left out only where the reader can do without them."""
    names, times = arrivals.mic_names, arrivals.times
    heard = ~np.isnan(times)
    extras = {"alternative": arrivals.alternatives, "direct_db": arrivals.direct_db}
    given = {_free_prefix(word, names): each for word, each in extras.items() if each is not None}
    plain = not given and (arrivals.weights == heard).all() and heard.any(axis=1).all()
    if plain and all(map(_is_plain_name, names)) and not _other_kind(names):
        return table_text(names, times)
    blocks = {"": times, WEIGHT_PREFIX: arrivals.weights, **given}
    header = [prefix + name for prefix in blocks for name in names]
    return table_text(header, np.hstack(list(blocks.values())))


def _free_prefix(word: str, names: list[str]) -> str:
    """A microphone may itself be called `alternative_x`, beside `x`; the reader takes any form."""
    forms = [form + joint for form in (word, word.title(), word.upper()) for joint in "_ "]
    return min(forms, key=lambda prefix: sum(prefix + name in names for name in names))


def write_arrivals(arrivals: Arrivals, path: AnyPath) -> None:
    write_text(path, arrivals_text(arrivals))


def _is_plain_name(name: str) -> bool:
    heading = Heading.parse(name)
    if any(form.fullmatch(name) for form in _COMPANION_HEADINGS):
        return False
    return (
        is_word(name) and len(name) > 1 and not (heading.unit or _LABEL_KEY.fullmatch(heading.key))
    )


def _other_kind(header: list[str]) -> str | None:
    keys = {Heading.parse(cell).key for cell in header}
    kinds = (kind for kind, signs in OTHER_TABLES.items() if any(sign <= keys for sign in signs))
    return next(kinds, None)


def _refuse_other_tables(table: Table) -> None:
    if (kind := _other_kind(table.header)) and not _companions(table, _WEIGHT_HEADING):
        raise table.error(f"looks like a table of {kind}, not of arrival times")
    # Read the wrong way round, a table still fits: the sounds would pass for the microphones.
    for column, cell in enumerate(table.header):
        if _MICROPHONE_KEY.fullmatch(Heading.parse(cell).key) and _names_things(table, column):
            raise table.error(
                f"lists the microphones down its column {cell!r}; give each microphone a column, "
                "and each event a row"
            )


def _names_things(table: Table, column: int) -> bool:
    cells = table.texts(column)
    return len(set(cells)) > 1 and all(cell.isdigit() or is_word(cell) for cell in cells)


def _companions(table: Table, form: re.Pattern[str]) -> dict[int, int]:
    """For each column of times that a heading of this form names, that heading's column."""
    owners = {
        found[1] or found[2]: column
        for column, cell in enumerate(table.header)
        if (found := form.fullmatch(cell))
    }
    matched = match_names(list(owners), table.header)
    labels = [Heading.parse(cell).label for cell in table.header]
    matched = match_names(list(owners), labels) | matched
    return {column: owners[name] for name, column in matched.items()}


def _holds_times(table: Table, column: int) -> bool:
    heading, cells = table.header[column], [row.cells[column] for row in table.rows]
    has_numbers = any(map(is_number, cells))
    counts_rows = len(cells) >= FEWEST_INDEX_ROWS and _counts_rows(table, column)
    if not table.has_header:
        return has_numbers and not counts_rows
    if not heading and has_numbers and not all(cell.isdigit() for cell in cells):
        raise table.error(f"column {column + 1} has no heading; name its microphone, or remove it")
    labels = bool(_LABEL_KEY.fullmatch(Heading.parse(heading).key))
    if labels and (not has_numbers or all(cell.isdigit() for cell in cells)):
        return False
    orphan = any(form.fullmatch(heading) for form in (_WEIGHT_HEADING, _DIRECT_HEADING))
    if labels or orphan or counts_rows or (not has_numbers and any(map(is_word, cells))):
        table.warn("column-ignored", f"column {heading!r} was not taken for a microphone")
        return False
    return True


def _counts_rows(table: Table, column: int) -> bool:
    """An index; or, with rows deleted, rising whole numbers in front of measured values."""
    cells = table.texts(column)
    if table.is_index(column):
        return True
    if column > 0 or not table.has_header:
        return False
    rest = (cell for row in table.rows for cell in row.cells[1:] if is_number(cell))
    if not all(map(str.isdecimal, cells)) or all(cell.lstrip("-").isdigit() for cell in rest):
        return False
    return all(int(before) < int(after) for before, after in pairwise(cells))


def _microphone_names(table: Table, columns: list[int]) -> tuple[list[str] | None, bool]:
    """The names, and whether the headings state a unit, which is then no part of the name."""
    if not table.has_header:
        table.warn("no-header", "has no header, so its columns are named mic01, mic02 and so on")
        return None, False
    names = [table.header[column] for column in columns]
    headings = [Heading.parse(name) for name in names]
    # `north_s` alone may be a name. A unit is in brackets, or the same on every column.
    bracketed = [
        bool(h.unit) and n.endswith((")", "]")) for h, n in zip(headings, names, strict=True)
    ]
    shared = len({heading.unit for heading in headings}) == 1 and headings[0].unit
    stated = bool(any(bracketed) or shared)
    if all(WEIGHT_PREFIX + name in table.header for name in names):
        stated = False  # Our own files are in seconds, whatever the microphones are called.
    if stated:
        names = [heading.label for heading in headings]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise table.error(f"more than one column is headed {listing(twice)}")
    return names, stated


def likely_unit(times: Array) -> str:
    """A remark if the delays are far too long to be seconds."""
    # Differences between neighbouring events and microphones hold no clock and no emission time.
    steps = np.abs(np.diff(np.diff(times, axis=0), axis=1))
    if not (steps > 0).any():
        return ""
    spread = float(np.median(steps[steps > 0]))
    whole = (times[~np.isnan(times)] % 1 == 0).all()
    if whole or spread > LONGEST_MILLISECONDS:
        return "the times look like samples, but are read as seconds; divide by the sample rate"
    if spread > LONGEST_SECONDS:
        return (
            "the times look like milliseconds, but are read as seconds; "
            "if so, divide by 1000 or add (ms) to the headings"
        )
    return ""
