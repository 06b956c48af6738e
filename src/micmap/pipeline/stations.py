"""The known microphones of `locate`, put in the order of the input's columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from micmap.errors import InputError
from micmap.formats.names import listing, match_names
from micmap.formats.results import load_calibration, result_file
from micmap.formats.tables import read_positions
from micmap.pipeline.inputs import Opened, is_path
from micmap.pipeline.known import positions_from
from micmap.records import AnyPath, Array, Calibration, Positions
from micmap.sources.checks import check_mics

Mics: TypeAlias = AnyPath | Calibration | Positions | Mapping[str, ArrayLike] | ArrayLike

FEWEST_MATCHES = 3  # No source can be placed with fewer, even in a plane.


class Stations(NamedTuple):
    """A row of `coordinates` for each of the input's microphones; NaN where it has none.

    `named` is false where bare coordinates were given.
    """

    names: list[str]
    coordinates: Array
    named: bool
    calibration: Calibration | None = None


def open_stations(opened: Opened, mics: Mics) -> Stations:
    label, given = str(mics) if is_path(mics) else "mics", _read(opened, mics)
    if not isinstance(given, Calibration | Positions):
        return Stations(opened.mic_names, check_mics(given, len(opened.mic_names)), False)
    calibration = given if isinstance(given, Calibration) else None
    if isinstance(given, Calibration):
        if given.verdict == "failed":
            raise InputError(f"{label}: the calibration failed, so it has no positions")
        if given.verdict == "weak":
            opened.warnings.append(f"{label}: the calibration is weak, and so are these locations")
        given = Positions(given.mic_names, given.mic_positions)
    if opened.is_bare and len(given.names) == len(opened.mic_names):
        assert opened.table is not None
        opened.mic_names = list(given.names)  # An array's columns have no names to disagree.
        opened.table = replace(opened.table, mic_names=opened.mic_names)

    rows = match_names(opened.mic_names, given.names)
    coordinates = np.full((len(opened.mic_names), given.coordinates.shape[1]), np.nan)
    for point, name in zip(coordinates, opened.mic_names, strict=True):
        if name in rows:
            point[:] = given.coordinates[rows[name]]
    unplaced = [opened.mic_names[k] for k in np.flatnonzero(np.isnan(coordinates[:, 0]))]
    if unplaced:
        complaint = f"{label}: has no position for {listing(unplaced)}"
        if len(opened.mic_names) - len(unplaced) < FEWEST_MATCHES:
            raise InputError(f"{complaint}; it names {listing(given.names)}")
        opened.warnings.append(f"{complaint}; left out")
    return Stations(opened.mic_names, coordinates, True, calibration)


def _read(opened: Opened, mics: Mics) -> Calibration | Positions | ArrayLike:
    if isinstance(mics, Mapping):
        return positions_from("mics", mics)
    if not is_path(mics):
        return mics  # type: ignore[return-value]
    path = Path(mics)
    if path.is_dir() or path.suffix.lower() == ".json":
        return opened.read(result_file(path), lambda file, _: load_calibration(file))
    return opened.read(path, partial(read_positions, keep_2d=True))
