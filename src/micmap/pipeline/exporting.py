"""`micmap.export`: a calibration's geometry for another program."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from micmap.errors import InputError, listing, require_choice
from micmap.formats.atomic import refuse_overwrite, write_text
from micmap.formats.audio import refuse_audio_name
from micmap.formats.exports import MicArray, acoular_xml, hark_xml, odas_config
from micmap.formats.results import CALIBRATION_FILE, result_file
from micmap.pipeline.saving import CALIBRATION_FILES, open_calibration
from micmap.records import AnyPath, Calibration

WRITERS = {"acoular": acoular_xml, "odas": odas_config, "hark": hark_xml}
SINGLE_PRECISION = ("odas", "hark")
FARTHEST_ORIGIN = 1000.0  # m. Single precision resolves 0.1 mm here, and 0.5 m at UTM northings.


def export(result: Calibration | AnyPath, format: str, path: AnyPath) -> list[str]:
    """Write the placed microphones, in order, as `acoular`, `odas` or `hark`.

    `result` is a calibration or its folder. Returns warnings, such as who was left out.
    """
    require_choice("format", format, WRITERS)
    calibration, label = open_calibration(result)
    stored = [] if isinstance(result, Calibration) else [result_file(result)]
    refuse_overwrite([path], [*calibration.inputs, *stored])
    refuse_audio_name(path)
    if Path(path).name in CALIBRATION_FILES and (Path(path).parent / CALIBRATION_FILE).exists():
        raise InputError(f"{path}: is part of a result and would be overwritten; write elsewhere")
    placed = np.isfinite(calibration.mic_positions).all(axis=1)
    if calibration.verdict == "failed" or not placed.any():
        raise InputError(f"{label}: the calibration failed, so there is no geometry to export")

    names = np.array(calibration.mic_names)
    positions = calibration.mic_positions[placed]
    warnings = []
    if calibration.verdict == "weak":
        warnings.append(" ".join(["the calibration is weak:", *calibration.reasons[:1]]))
    if not placed.all():
        missing = listing(names[~placed].tolist())
        warnings.append(f"left out for lack of a position: {missing}; drop their channels too")
    origin = positions.mean(axis=0).round()
    if format in SINGLE_PRECISION and np.abs(origin).max() > FARTHEST_ORIGIN:
        positions = positions - origin
        point = ", ".join(f"{value:z.0f}" for value in origin)
        warnings.append(
            f"positions are relative to ({point}), as map coordinates would lose digits"
        )
    array = MicArray(names[placed].tolist(), positions, calibration.mic_covariances[placed])
    write_text(path, WRITERS[format](array))
    return warnings
