"""`micmap.sync`: all devices as one multichannel file on the reference clock."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from micmap.audio.devices import gather
from micmap.audio.front_end import measure
from micmap.audio.parallel import parallel_map
from micmap.audio.resampling import on_reference
from micmap.clocks import PPM, Clock, clocks_of
from micmap.errors import InputError, listing
from micmap.findings import texts
from micmap.formats.atomic import refuse_overwrite, require_writable
from micmap.formats.audio import audio_files, write_multichannel
from micmap.formats.audio.writing import WAV_SUFFIXES, is_headerless
from micmap.formats.names import AUDIO_SUFFIXES
from micmap.formats.results import result_file
from micmap.pipeline.calibrated_clocks import are_calibrated, calibrated_clocks_apply
from micmap.pipeline.calibrating import calibrate
from micmap.pipeline.inputs import AudioInput, Opened, Skip, is_path, open_audio
from micmap.pipeline.relative_clocks import SAME_DELAY, relative_clocks
from micmap.pipeline.saving import open_calibration
from micmap.records import AnyPath, Array, Calibration, Progress, Recording, no_progress

BLOCK = 2**17 - 4096  # Frames; with the resampler's guards, a fast length for the FFT.
RATES = (1000, 768000)  # Hz
FAR_BEYOND = 3.0  # Times the span of the events, outside which their clocks are a guess.


class Synced(NamedTuple):
    """`mic_names` are the file's channels in order; its first frame is reference time 0."""

    mic_names: list[str]
    rate: int
    duration: float
    warnings: list[str]


class _Plan(NamedTuple):
    """What to write: `recordings` have only the channels in `mic_names`, which gives the order."""

    recordings: list[Recording]
    clocks: Mapping[str, Clock]
    mic_names: list[str]
    inverted: list[str]

    @property
    def duration(self) -> float:
        return max(self.clocks[each.name].span(each.duration)[1] for each in self.recordings)


def sync(
    audio: AudioInput,
    calibration: Calibration | AnyPath | None = None,
    path: AnyPath | None = None,
    *,
    rate: int | None = None,
    bits: int | None = None,
    skip: Skip = (),
    progress: Progress = no_progress,
) -> Synced:
    """Write the devices as one multichannel file, ready for beamforming.

    Offsets, drift, jumps, wander and inverted polarity are removed; the acoustic delays stay.
    Without a `calibration` one is made, and if that fails, each offset keeps an acoustic delay.
    The rate is the devices' highest unless given. The samples are floats, or integers of 16 or 24
    `bits`. A `path` that ends in `.raw` or `.pcm` gets no header, and 16 bits unless given.
    """
    if path is None:
        raise InputError("path: give the file to write, as in sync(audio, path='all.wav')")
    _check_format(path, rate, bits)
    given = None if calibration is None else open_calibration(calibration)
    opened = open_audio(audio, skip)
    stored = [result_file(calibration)] if is_path(calibration) else []
    refuse_overwrite([path], [*(audio_files(opened.paths) if opened.paths else []), *stored])
    plan = _by_calibration(opened, *given, progress) if given else _by_ear(opened, progress)

    out_rate = round(rate or max(each.rate for each in plan.recordings))
    frames = math.floor(plan.duration * out_rate)
    bits = bits or (16 if is_headerless(path) else None)
    blocks = (_block(plan, first, frames, out_rate, progress) for first in range(0, frames, BLOCK))
    gain = write_multichannel(path, blocks, out_rate, len(plan.mic_names), frames, bits)
    if gain < 1:
        text = f"all channels are {-20 * math.log10(gain):.2g} dB quieter, so that none clips"
        opened.warn("scaled-down", path, f"{path}: {text}")
    if not is_headerless(path) and Path(path).resolve().parent in {
        Path(p).resolve() for p in opened.paths
    }:
        text = f"{path}: lies among the recordings, and will be read as one"
        opened.warn("output-among-inputs", path, text)
    return Synced(plan.mic_names, out_rate, frames / out_rate, texts(opened.findings, "warning"))


def _check_format(path: AnyPath, rate: int | None, bits: int | None) -> None:
    require_writable(path)
    if Path(path).suffix.lower() in AUDIO_SUFFIXES - WAV_SUFFIXES:
        raise InputError(f"{path}: end the name with .wav, or with .raw for no header")
    if rate is not None and not RATES[0] <= rate <= RATES[1]:
        raise InputError(f"rate must be from {RATES[0]} to {RATES[1]} Hz, not {rate}")
    if bits not in (None, 16, 24):
        raise InputError(f"bits must be 16 or 24, or left out for 32-bit floats, not {bits!r}")


def _block(plan: _Plan, first: int, frames: int, rate: int, progress: Progress) -> Array:
    def read(each: Recording) -> Array:
        return on_reference(each, plan.clocks[each.name], first, min(BLOCK, frames - first), rate)

    progress("Resampling", first, frames)
    heard = [name for each in plan.recordings for name in each.mic_names]
    signs = np.array([-1 if name in plan.inverted else 1 for name in plan.mic_names], np.float32)
    order = [heard.index(name) for name in plan.mic_names]
    return np.hstack(list(parallel_map(read, plan.recordings)))[:, order] * signs


def _by_calibration(opened: Opened, result: Calibration, label: str, progress: Progress) -> _Plan:
    if result.verdict == "failed":
        raise InputError(f"{label}: the calibration failed, so it has no clocks")
    opened.use_calibrated_rates(result)
    placed = [result.mic_names[k] for k in np.flatnonzero(np.isfinite(result.mic_positions[:, 0]))]
    recordings = [
        each.with_channels(channels)
        for each in opened.recordings
        if (channels := [k for k, name in enumerate(each.mic_names) if name in placed])
    ]
    present = [name for each in opened.recordings for name in each.mic_names]
    if not recordings:
        raise InputError(f"{label}: names {listing(placed)}, but the audio has {listing(present)}")
    if unknown := [name for name in present if name not in placed]:
        text = f"{label}: has no position for {listing(unknown)}; left out"
        opened.warn("no-position", ", ".join(unknown), text)
    if absent := [name for name in placed if name not in present + opened.skipped]:
        text = f"{opened.label}: has no audio for {listing(absent)}"
        opened.warn("no-audio", ", ".join(absent), text)
    if not calibrated_clocks_apply(result, recordings, progress):
        raise InputError(f"{opened.label}: these are not the recordings that {label} was made from")
    names = [name for name in placed if name in present]
    plan = _Plan(recordings, clocks_of(result), names, result.inverted_mics)
    if len(recordings) > 1:
        _warn_of_unchecked_clocks(opened, result, plan)
    return plan


def _warn_of_unchecked_clocks(opened: Opened, result: Calibration, plan: _Plan) -> None:
    if result.devices and not are_calibrated(result, plan.recordings):
        opened.warn(
            "other-files",
            "",
            "these are not the calibrated files; their clocks are right only if they start at the "
            "same samples, which could be checked to some hundredths of a second",
        )
    first, last = np.nanmin(result.emission_times), np.nanmax(result.emission_times)
    if max(first, plan.duration - last) > FAR_BEYOND * (last - first):
        opened.warn(
            "clocks-extrapolated",
            "",
            f"the clocks were measured from {first:.0f} s to {last:.0f} s of "
            f"{plan.duration:.0f} s, and their error grows outside that; next time, also clap at "
            "the start and at the end",
        )


def _by_ear(opened: Opened, progress: Progress) -> _Plan:
    """With a good calibration if the sounds allow one, and else without a geometry."""
    if len(opened.recordings) == 1:
        (only,) = opened.recordings
        opened.warn("one-device", only.name, f"{opened.label}: is one device, so no clock changes")
        return _Plan([only], {only.name: Clock()}, only.mic_names, [])
    try:
        result = calibrate(opened.recordings, progress=progress)
    except InputError:  # Too few microphones or sounds. Any other fault shows again below.
        return _without_geometry(opened, progress)
    if result.verdict == "failed":
        return _without_geometry(opened, progress)
    if result.verdict == "weak":
        # A carried phone's steady signal has no onsets to align by, so even this may be the best.
        trial = replace(opened, findings=list(opened.findings))
        with suppress(InputError):
            plan = _without_geometry(trial, progress)
            if len(plan.recordings) >= len(clocks_of(result)):
                opened.findings = trial.findings
                return plan
        opened.warn("weak-calibration", "", f"the calibration is weak: {result.reasons[0]}")
    opened.findings += result.findings
    return _by_calibration(opened, result, "the calibration", progress)


def _without_geometry(opened: Opened, progress: Progress) -> _Plan:
    devices = gather(opened.recordings, progress=progress)
    recordings = [each.recording for each in devices.surveys]
    measurement = measure(devices, progress=progress)
    opened.findings += devices.findings + measurement.findings
    found = relative_clocks(measurement)
    clocks = {name: each.clock for name, each in found.items()}
    plan = _Plan(recordings, clocks, devices.mic_names, measurement.inverted)
    opened.warn(
        "delay-in-offset",
        "",
        "the sounds do not fix the microphones' positions, so the acoustic delay remains in each "
        "offset (up to 3 ms for each metre between devices): good for editing, not for locating",
    )
    slip = PPM * max(each.drift_std_ppm for each in found.values()) * plan.duration / 2
    if slip > SAME_DELAY:
        opened.warn(
            "drift-uncertain",
            "",
            f"the drift is uncertain, by about {1e3 * slip:.1f} ms at the ends; next time, play "
            "a few sounds from one fixed spot at the start and at the end",
        )
    for name, clock in clocks.items():
        if clock.jumps:
            jumps = listing([f"{1e3 * size:.1f} ms near {at:.0f} s" for at, size in clock.jumps])
            opened.warn("clock-jump", name, f"{name}: its clock jumps by {jumps}, which is undone")
    if measurement.inverted:
        text = f"{listing(measurement.inverted)}: inverted polarity, which is undone"
        opened.warn("inverted-polarity", ", ".join(measurement.inverted), text)
    return plan
