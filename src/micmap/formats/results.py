"""calibration.json and locations.json: strict JSON that holds a whole result."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np

from micmap.errors import InputError
from micmap.findings import UNCLASSIFIED, Finding, Severity, Verdict, from_texts
from micmap.formats.geodesy import to_geographic
from micmap.formats.text import read_text
from micmap.records import (
    AnyPath,
    Array,
    Arrivals,
    Calibration,
    ClockJump,
    ClockWander,
    Device,
    Locations,
    Origin,
)
from micmap.version import VERSION

FORMAT_VERSION = 1  # Rises only when an older micmap would misread a file; new keys do not count.
CALIBRATION_FILE = "calibration.json"
LOCATIONS_FILE = "locations.json"
FORMATS = {CALIBRATION_FILE: "micmap-calibration", LOCATIONS_FILE: "micmap-locations"}
FACTOR_ROWS = ("x", "y", "z", "clock_offset", "clock_drift_ppm")

Document = dict[str, Any]
Result = TypeVar("Result")


def calibration_text(result: Calibration) -> str:
    return _text(
        CALIBRATION_FILE,
        verdict=result.verdict,
        reasons=result.reasons,
        warnings=result.warnings,
        notes=result.notes,
        findings=[finding._asdict() for finding in result.findings],
        speed_of_sound=result.speed_of_sound,
        noise=result.noise,
        z_is_up=result.z_is_up,
        distinct_spots=result.distinct_spots,
        origin=result.origin and result.origin._asdict(),
        inputs=result.inputs,
        settings=result.settings,
        diagnostics=result.diagnostics,
        devices=[device._asdict() for device in result.devices],
        clock_jumps=[jump._asdict() for jump in result.clock_jumps],
        clock_wander=[curve._asdict() for curve in result.clock_wander],
        inverted_microphones=result.inverted_mics,
        microphones=_entries(
            name=result.mic_names,
            position=_or_null(result.mic_positions),
            **geographic_columns(result.mic_positions, result.origin),
            position_std=result.mic_std,
            clock_offset=result.clock_offsets,
            clock_drift_ppm=result.clock_drifts_ppm,
            clock_offset_std=result.clock_offset_std,
            clock_drift_std_ppm=result.clock_drift_std_ppm,
            covariance=_or_null(result.mic_covariances),
        ),
        events=_entries(
            time=result.emission_times,
            position=_or_null(result.source_positions),
            **geographic_columns(result.source_positions, result.origin),
            position_std=result.source_std,
            walk=walk_numbers(result.walks),
            columns=_entries(**result.event_columns) or None,
            covariance=_or_null(result.source_covariances),
            arrivals=result.arrivals.times,
            weights=result.arrivals.weights,
            alternatives=result.arrivals.alternatives,
            direct_db=result.arrivals.direct_db,
            residuals=result.residuals,
            used=result.used,
        ),
        joint_factor=None if result.joint_factor is None else _triangle(result.joint_factor),
    )


def locations_text(result: Locations) -> str:
    return _text(
        LOCATIONS_FILE,
        method=result.method,
        warnings=result.warnings,
        findings=[finding._asdict() for finding in result.findings],
        speed_of_sound=result.speed_of_sound,
        dimensions=result.positions.shape[1],
        origin=result.origin and result.origin._asdict(),
        inputs=result.inputs,
        settings=result.settings,
        microphones=_entries(name=result.mic_names, position=_or_null(result.mic_positions)),
        events=_entries(
            time=result.emission_times,
            position=_or_null(result.positions),
            **geographic_columns(result.positions, result.origin),
            position_std=result.position_std,
            walk=walk_numbers(result.walks),
            columns=_entries(**result.event_columns) or None,
            converged=result.converged,
            reason=result.reasons,
            covariance=_or_null(result.covariances),
            residuals=result.residuals,
            used=result.used,
        ),
    )


def load_calibration(path: AnyPath) -> Calibration:
    """Open a saved calibration, given its folder or its calibration.json."""
    return _load(path, CALIBRATION_FILE, _calibration)


def load_locations(path: AnyPath) -> Locations:
    """Open saved source locations, given their folder or their locations.json."""
    return _load(path, LOCATIONS_FILE, _locations)


def result_file(path: AnyPath, name: str = CALIBRATION_FILE) -> Path:
    return Path(path) / name if Path(path).is_dir() else Path(path)


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        finite = all(type(item) is float for item in value) and math.isfinite(sum(value))
        return list(value) if finite else [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def walk_numbers(walks: Array | None) -> list[int | None] | None:
    """Files count walks from 1, and leave a still sound without a number."""
    return None if walks is None else [int(walk) + 1 if walk >= 0 else None for walk in walks]


def geographic_columns(points: Array, origin: Origin | None) -> dict[str, Array]:
    """Latitude, longitude and, in three dimensions, elevation. Nothing without an origin."""
    if origin is None:
        return {}
    columns = to_geographic(points, origin).T
    return dict(zip(("latitude", "longitude", "elevation"), columns, strict=False))


def _triangle(factor: Array) -> list[list[float] | None]:
    """A lower triangle with the same products, to six digits: half the numbers, or far fewer."""
    rows = factor.reshape(len(factor) * len(FACTOR_ROWS), -1)
    known = np.isfinite(rows.sum(axis=1))
    lower = np.zeros((len(rows), min(known.sum(), rows.shape[1])))
    lower[known] = np.transpose(np.linalg.qr(rows[known].T, mode="r"))
    scales = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(lower) + 1e-30)), 0, 22)
    rounded = np.rint(lower * scales) / scales + 0.0  # Adding 0 drops the sign of a zero.
    return [
        np.trim_zeros(row, "b").tolist() if is_known else None
        for row, is_known in zip(rounded, known, strict=True)
    ]


def _factor(triangle: list[list[float] | None], mics: int) -> Array:
    rows = np.zeros((len(triangle), max(len(row or [0]) for row in triangle)))
    for row, values in zip(rows, triangle, strict=True):
        if values is None:
            row[:] = np.nan
        else:
            row[: len(values)] = values
    return rows.reshape(mics, len(FACTOR_ROWS), rows.shape[1])


def _or_null(rows: Array) -> list[Array | None]:
    return [row if np.isfinite(row).any() else None for row in rows]


def _entries(**columns: Any) -> list[Document]:
    """An entry a row, without the columns that are None."""
    given = {key: column for key, column in columns.items() if column is not None}
    return [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)]


def _text(name: str, **content: Any) -> str:
    """A line for each key, and for each entry of a list: readable, yet compact."""
    head = {"format": FORMATS[name], "version": FORMAT_VERSION, "micmap_version": VERSION}
    encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
    lines = []
    for key, value in plain(head | content).items():
        if isinstance(value, list) and value:
            lines.append(f'  "{key}": [\n    ' + ",\n    ".join(map(encode, value)) + "\n  ]")
        else:
            lines.append(f'  "{key}": {encode(value)}')
    # A path that is not valid Unicode becomes JSON's own escapes.
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode(errors="backslashreplace").decode()


def _load(given: AnyPath, name: str, build: Callable[[Document], Result]) -> Result:
    path = result_file(given, name)
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: is not valid JSON (line {error.lineno}: {error.msg})") from None
    found = document.get("format") if isinstance(document, dict) else None
    if found != FORMATS[name]:
        other = f", but a {found} file" if found else ""
        raise InputError(f"{path}: is not a {FORMATS[name]} file{other}")
    version = document.get("version")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: has no valid format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, from a newer micmap; "
            f"this one reads up to version {FORMAT_VERSION}, so upgrade micmap"
        )
    try:
        return build(document)
    except KeyError as error:
        raise InputError(f"{path}: is incomplete: {error} is missing") from None
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged ({error})") from None


def _column(entries: list[Document], key: str, *shape: int) -> Array:
    """One key of every entry, NaN where it is null or absent."""
    column = np.full((len(entries), *shape), np.nan)
    for k, entry in enumerate(entries):
        if entry.get(key) is not None:
            if np.shape(entry[key]) != shape:
                raise ValueError(f"a {key!r} has shape {np.shape(entry[key])}, not {shape}")
            column[k] = np.array(entry[key], float)
    return column


def _optional_column(entries: list[Document], key: str, *shape: int) -> Array | None:
    return _column(entries, key, *shape) if any(key in entry for entry in entries) else None


def _walks(events: list[Document]) -> Array | None:
    numbers = _optional_column(events, "walk")
    return None if numbers is None else np.nan_to_num(numbers).astype(int) - 1


def _origin(document: Document) -> Origin | None:
    origin = document.get("origin")
    return Origin(float(origin["latitude"]), float(origin["longitude"])) if origin else None


def _event_columns(events: list[Document]) -> dict[str, list[str]]:
    rows = [event.get("columns", {}) for event in events]
    headings = dict.fromkeys(heading for row in rows for heading in row)
    return {heading: [str(row.get(heading, "")) for row in rows] for heading in headings}


def _findings(document: Document, uncoded: list[Finding]) -> list[Finding]:
    """`uncoded` stands in where the file was saved without codes."""
    if "findings" not in document:
        return uncoded
    found = [_record(Finding, finding) for finding in document["findings"]]
    if unknown := {finding.severity for finding in found} - set(get_args(Severity)):
        raise ValueError(f"unknown severity {unknown.pop()!r}")
    return found


def _covariances(entries: list[Document], size: int) -> Array:
    """Where a file gives only `position_std`, it is shared equally among the axes."""
    given = _column(entries, "covariance", size, size)
    round_ones = _column(entries, "position_std")[:, None, None] ** 2 * np.eye(size) / size
    return np.where(np.isnan(given).all(axis=(1, 2), keepdims=True), round_ones, given)


def _calibration(document: Document) -> Calibration:
    mics, events = document["microphones"], document["events"]
    if document["verdict"] not in get_args(Verdict):
        raise ValueError(f"unknown verdict {document['verdict']!r}")
    reasons = list(document["reasons"])
    warnings, notes = list(document.get("warnings", [])), list(document.get("notes", []))
    # Older files have the noise, the spots and the polarities among the diagnostics alone.
    diagnostics = dict(document.get("diagnostics", {}))
    noise = document.get("noise", diagnostics.get("noise_m"))
    inverted = document.get("inverted_microphones", diagnostics.get("inverted_microphones", []))
    triangle = document.get("joint_factor")
    return Calibration(
        verdict=document["verdict"],
        reasons=reasons,
        speed_of_sound=float(document["speed_of_sound"]),
        mic_positions=_column(mics, "position", 3),
        mic_covariances=_covariances(mics, 3),
        source_positions=_column(events, "position", 3),
        source_covariances=_covariances(events, 3),
        emission_times=_column(events, "time"),
        clock_offsets=_column(mics, "clock_offset"),
        clock_offset_std=_column(mics, "clock_offset_std"),
        clock_drifts_ppm=_column(mics, "clock_drift_ppm"),
        clock_drift_std_ppm=_column(mics, "clock_drift_std_ppm"),
        arrivals=Arrivals.from_times(
            _column(events, "arrivals", len(mics)),
            [str(mic["name"]) for mic in mics],
            np.nan_to_num(_column(events, "weights", len(mics)), nan=1.0),
            alternatives=_optional_column(events, "alternatives", len(mics)),
            direct_db=_optional_column(events, "direct_db", len(mics)),
        ),
        residuals=_column(events, "residuals", len(mics)),
        used=_column(events, "used", len(mics)) == 1,
        clock_jumps=[_record(ClockJump, jump) for jump in document.get("clock_jumps", [])],
        warnings=warnings,
        notes=notes,
        devices=[_record(Device, device) for device in document.get("devices", [])],
        inputs=list(document.get("inputs", [])),
        settings=dict(document.get("settings", {})),
        diagnostics=diagnostics,
        findings=_findings(document, from_texts(document["verdict"], reasons, warnings, notes)),
        noise=math.nan if noise is None else float(noise),
        joint_factor=_factor(triangle, len(mics)) if triangle else None,
        z_is_up=bool(document.get("z_is_up")),
        distinct_spots=int(document.get("distinct_spots", diagnostics.get("distinct_spots", 0))),
        inverted_mics=list(inverted),
        clock_wander=[_wander(curve) for curve in document.get("clock_wander", [])],
        walks=_walks(events),
        origin=_origin(document),
        event_columns=_event_columns(events),
    )


def _wander(curve: Document) -> ClockWander:
    times, seconds = (tuple(map(float, curve[key])) for key in ("times", "seconds"))
    if len(times) != len(seconds):
        raise ValueError(f"the clock wander of {curve['device']} needs a value for each time")
    return ClockWander(curve["device"], times, seconds)


def _record(kind: Any, entry: Document) -> Any:
    return kind(*(math.nan if entry[key] is None else entry[key] for key in kind._fields))


def _locations(document: Document) -> Locations:
    mics, events, size = document["microphones"], document["events"], document["dimensions"]
    positions = _column(events, "position", size)
    reasons = [event.get("reason", "") for event in events]
    warnings = list(document.get("warnings", []))
    uncoded = [
        Finding(UNCLASSIFIED, "failed" if np.isnan(position).any() else "weak", str(k), reason)
        for k, (position, reason) in enumerate(zip(positions, reasons, strict=True), 1)
        if reason
    ]
    return Locations(
        method=document["method"],
        speed_of_sound=float(document["speed_of_sound"]),
        positions=positions,
        covariances=_covariances(events, size),
        emission_times=_column(events, "time"),
        residuals=_column(events, "residuals", len(mics)),
        used=_column(events, "used", len(mics)) == 1,
        converged=_column(events, "converged") == 1,
        reasons=reasons,
        mic_names=[str(mic["name"]) for mic in mics],
        mic_positions=_column(mics, "position", size),
        warnings=warnings,
        inputs=list(document.get("inputs", [])),
        settings=dict(document.get("settings", {})),
        findings=_findings(document, uncoded + from_texts(warnings=warnings)),
        walks=_walks(events),
        origin=_origin(document),
        event_columns=_event_columns(events),
    )
