"""Tables of named positions, and of distances between microphones."""

from __future__ import annotations

import numpy as np

from micmap.errors import listing
from micmap.formats.atomic import write_text
from micmap.formats.cells import Table, read_table, table_text
from micmap.formats.numerals import METRES, is_number, is_word
from micmap.formats.text import Warn
from micmap.records import AnyPath, Array, Distance, Positions

# Headings, the likeliest first.
NAME = (
    *("name", "mic name", "microphone name", "microphone", "mic", "station", "station name"),
    *("aru id", "aru", "recorder", "device", "sensor", "receiver", "mic id", "station id"),
    *("label", "point", "point name", "point id", "site", "file", "filename", "id", "channel"),
)
X = ("x", "easting", "east", "utm e", "utm x", "utm easting", "x coord", "pos x", "x pos", "e")
Y = ("y", "northing", "north", "utm n", "utm y", "utm northing", "y coord", "pos y", "y pos", "n")
Z = (
    *("z", "elevation", "height", "altitude", "elev", "alt", "ele", "up"),
    *("utm z", "z coord", "pos z", "z pos", "h"),
)
DEGREES = ("latitude", "lat", "longitude", "lon", "long", "lng")
POSITION_HEADINGS = NAME + X + Y + Z + DEGREES
PAIRS = (
    *[("first", "second"), ("from", "to"), ("a", "b"), ("i", "j")],
    *[
        (f"{word} {one}", f"{word} {other}")
        for word in ("mic", "microphone", "name", "station")
        for one, other in ("12", "ab", "ij")
    ],
)
LENGTH = ("distance", "metres", "meters", "dist", "length", "d", "m", "cm", "mm")
REMARK = ("comment", "comments", "note", "notes", "remark", "remarks")

MAP_ORIGIN = 1e5  # m. Coordinates beyond this are on a map grid, whose unit is the metre.
WIDEST_ARRAY = 500.0  # m. A wider layout in local coordinates is more often a room in cm or mm.
WIDEST_WHOLE_ARRAY = 150.0  # m. The same, for a layout typed without decimals.
TALLEST_ARRAY = 40.0  # m
LONGEST_TAPE = 60.0  # m
WIDEST_DEGREES = 0.01  # About 1 km on the ground, and as metres too small to be an array.


def read_positions(path: AnyPath, warn: Warn | None = None, *, keep_2d: bool = False) -> Positions:
    """Read `name,x,y,z` or the like, in metres unless the headings state a unit.

    A row without coordinates gives NaN. A table without heights lies at z = 0, or with `keep_2d`
    keeps its two columns.
    """
    return positions_of(read_table(path, POSITION_HEADINGS, warn), keep_2d=keep_2d)


def positions_of(table: Table, *, keep_2d: bool = False) -> Positions:
    axes = _axis_columns(table)
    names = table.texts(_name_column(table, axes))
    points = np.column_stack([table.numbers(axis, METRES) for axis in axes])
    if len(axes) == 3 and np.isnan(points[:, 2]).all() and not np.isnan(points).all():
        points = points[:, :2]
    seen = set()
    for row, (name, gaps) in enumerate(zip(names, np.isnan(points), strict=True)):
        if not name:
            raise table.error("the name is missing", row)
        if name in seen:
            raise table.error(f"{name} is listed twice", row)
        if gaps.any() and not gaps.all():
            raise table.error(f"{name} has no {'xyz'[gaps.argmax()]} coordinate", row)
        seen.add(name)
    if not table.unit(axes[0]):
        _check_scale(table, points[~np.isnan(points[:, 0])])
    if points.shape[1] == 2 and not keep_2d:
        table.remark("has no heights (a column z), so every point is taken to lie at z = 0")
        points = np.column_stack([points, points[:, 0] * 0 + 0.0])
    elif len(axes) == 2 and (unread := _other_measurements(table, axes)):
        table.remark(f"has no column z, so it is read as flat, without {listing(unread)}")
    return Positions(names, points)


def _other_measurements(table: Table, axes: list[int]) -> list[str]:
    """The headings of the numbers that were not read, which may be heights by another name."""
    read = [*axes, _name_column(table, axes), *(table.find([name]) for name in DEGREES)]
    return [
        repr(heading)
        for column, heading in enumerate(table.header)
        if column not in read
        and any(map(is_number, table.texts(column)))
        and not table.is_index(column)
    ]


def write_positions(positions: Positions, path: AnyPath) -> None:
    header = ["name", *"xyz"[: positions.coordinates.shape[1]]]
    points = zip(positions.names, positions.coordinates, strict=True)
    write_text(path, table_text(header, ([name, *point] for name, point in points)))


def read_distances(path: AnyPath, warn: Warn | None = None) -> list[Distance]:
    """Read `first,second,distance` or the like, in metres unless the heading states a unit."""
    table = read_table(path, [*LENGTH, *(name for pair in PAIRS for name in pair)], warn)
    first, second, length = _distance_columns(table)
    lengths = table.numbers(length, METRES, gaps=False)
    lengths *= METRES.get(table.header[length].casefold(), 1.0)
    found = list(map(Distance, table.texts(first), table.texts(second), lengths.tolist()))
    for row, distance in enumerate(found):
        if not distance.first or not distance.second or distance.first == distance.second:
            raise table.error("a distance needs two different microphones", row)
        if distance.metres <= 0:
            raise table.error("a distance must be positive", row)
    stated = table.unit(length) or table.header[length].casefold() in METRES
    if not stated and np.median(lengths) > LONGEST_TAPE:
        _remark_on_centimetres(table, "distances")
    return found


def _axis_columns(table: Table) -> list[int]:
    if not table.has_header and len(table.header) in (3, 4):
        if any(map(is_word, table.texts(0))):
            table.remark(
                f"has no header, and was read as {'name,x,y,z'[: 2 * len(table.header) + 2]}"
            )
            return list(range(1, len(table.header)))
        raise table.error("has no header and no names; its columns must be name,x,y,z")
    if None in (table.find(X), table.find(Y)) and table.find(DEGREES) is not None:
        raise table.error("holds latitude and longitude; convert them to metres, such as UTM")
    axes = [table.require(X), table.require(Y)]
    if (height := table.find(Z)) is not None:
        axes.append(height)
        if height == table.find(["elevation"]) and table.find(["height"]) is not None:
            table.remark("z is the elevation alone; add the height to it if that is above ground")
    elif (depth := table.find(["depth"])) is not None:
        raise table.error(
            f"{table.header[depth]!r} may point up or down; head it z, with z upwards"
        )
    if table.unit(axes[0]).startswith("deg"):
        raise table.error("holds latitude and longitude; convert them to metres, such as UTM")
    return axes


def _name_column(table: Table, axes: list[int]) -> int:
    if (column := table.find(NAME)) is not None:
        return column
    if not table.header[0] and all(table.texts(0)) and not table.is_index(0):
        return 0  # The names were a data frame's index.
    wordy = [
        k for k in range(len(table.header)) if k not in axes and all(map(is_word, table.texts(k)))
    ]
    return wordy[0] if len(wordy) == 1 else table.require(NAME)


def _check_scale(table: Table, points: Array) -> None:
    if len(points) < 2 or np.abs(points).max() > MAP_ORIGIN:
        return
    extents = np.ptp(points, axis=0)
    ground = np.abs(points[:, :2])
    if 0 < extents[:2].min() <= extents[:2].max() < WIDEST_DEGREES and 1 < ground.max() <= 180:
        raise table.error(
            "x and y look like longitude and latitude; convert them to metres, such as UTM, "
            "or head them 'x (m)' and 'y (m)' if they are metres"
        )
    widest = WIDEST_WHOLE_ARRAY if (points % 1 == 0).all() else WIDEST_ARRAY
    if extents.max() > widest or (extents[2:] > TALLEST_ARRAY).any():
        _remark_on_centimetres(table, "positions")


def _remark_on_centimetres(table: Table, what: str) -> None:
    table.remark(
        f"the {what} look like centimetres or millimetres, but are read as metres; "
        "add (cm), (mm) or (m) to the headings to settle it"
    )


def _distance_columns(table: Table) -> tuple[int, int, int]:
    filled = [k for k in range(len(table.header)) if any(table.texts(k))]
    if len(filled) > 3:
        filled = [k for k in filled if not table.is_index(k)]
    length = table.find(LENGTH)
    if length is None:
        numeric = [k for k in filled if any(map(is_number, table.texts(k)))]
        in_order = not table.has_header and len(filled) == 3
        length = (
            filled[2] if in_order else numeric[0] if len(numeric) == 1 else table.require(LENGTH)
        )
    for one, other in PAIRS:
        first, second = table.find([one]), table.find([other])
        if first is not None and second is not None:
            return first, second, length
    others = [k for k in filled if k not in (length, table.find(REMARK))]
    if len(others) != 2:
        raise table.error(
            "cannot tell which columns name the microphones; use first,second,distance"
        )
    return others[0], others[1], length
