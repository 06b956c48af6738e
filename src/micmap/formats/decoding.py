"""One audio file as a `Recording` whose every block is sample-exact."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from micmap.errors import InputError
from micmap.formats.text import Warn
from micmap.formats.wav import wav_layout
from micmap.records import Array, Recording, channel_names

Fetch = Callable[[int, int], Array]

SEEKS_EXACTLY = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")  # libsndfile's subtypes; FLAC is PCM.
BLOCK_SAMPLES = 1 << 20  # Over all channels: 4 MB at a time.
LARGEST_SAMPLE = 2.0**32  # Floats scaled like integers stay below this; damaged ones do not.


def open_recording(path: Path, name: str, warn: Warn) -> Recording:
    """Raises `InputError` for a file that holds no readable sound."""
    try:
        if path.stat().st_size == 0:
            raise InputError(f"{path}: is empty")
        recording = (
            _wav(path, name, warn) or _seekable(path, name, warn) or _decoded(path, name, warn)
        )
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    if recording.frames == 0:
        raise InputError(f"{path}: holds no samples")
    return recording


def blocks(recording: Recording, first_frames: int | None = None) -> Iterator[Array]:
    """The whole recording in order. A short first block lets a check end early."""
    step = max(BLOCK_SAMPLES // recording.channels, 1)
    start, stop = 0, first_frames or step
    while start < recording.frames:
        yield recording.fetch(start, min(stop, recording.frames))
        start, stop = stop, stop + step


def _recording(
    path: Path, name: str, rate: int, frames: int, channels: int, read: Fetch
) -> Recording:
    def fetch(start: int, stop: int) -> Array:
        try:
            block = read(start, stop)
        except (OSError, soundfile.SoundFileError) as error:
            span = f"from {start / rate:.1f} to {stop / rate:.1f} s"
            raise InputError(f"{path}: cannot be read {span} ({error}); leave it out") from None
        if len(block) != stop - start:
            raise InputError(f"{path}: became shorter while it was being read")
        return block

    return Recording(name, rate, frames, channel_names(name, channels), fetch, path)


def _wav(path: Path, name: str, warn: Warn) -> Recording | None:
    if (layout := wav_layout(path)) is None:
        return None
    if layout.frames and layout.frames != layout.claimed_frames:
        warn(
            f"{path}: its header claims {layout.claimed_frames / layout.rate:.1f} s, but it holds "
            f"{layout.frames / layout.rate:.1f} s, which are used; was the recording cut off?"
        )
    read = partial(layout.read, path.absolute())
    recording = _recording(path, name, layout.rate, layout.frames, layout.channels, read)
    return recording if layout.subtype.startswith("PCM") else _without_bad_floats(recording, warn)


def _seekable(path: Path, name: str, warn: Warn) -> Recording | None:
    """FLAC, AIFF and the like. Each fetch opens the file, so threads share nothing."""
    absolute = path.absolute()

    def read(start: int, stop: int) -> Array:
        with (
            absolute.open("rb") as file,
            soundfile.SoundFile(file.fileno(), closefd=False) as sound,
        ):
            sound.seek(start)
            return sound.read(stop - start, dtype="float32", always_2d=True)

    try:
        with (
            absolute.open("rb") as file,
            soundfile.SoundFile(file.fileno(), closefd=False) as sound,
        ):
            rate, frames, channels = sound.samplerate, sound.frames, sound.channels
            subtype = sound.subtype
        # A file that was cut short cannot deliver its last frame, and is decoded as far as it goes.
        if not subtype.startswith(SEEKS_EXACTLY) or not len(read(max(frames - 1, 0), frames)):
            return None
    except soundfile.SoundFileError:
        return None
    recording = _recording(path, name, rate, frames, channels, read)
    return recording if subtype.startswith("PCM") else _without_bad_floats(recording, warn)


def _without_bad_floats(recording: Recording, warn: Warn) -> Recording:
    def is_sound(block: Array) -> Array:
        return np.abs(block) <= LARGEST_SAMPLE

    def fetch(start: int, stop: int) -> Array:
        block = recording.fetch(start, stop)
        return np.where(is_sound(block), block, np.float32(0))

    suspects = (b for b in blocks(recording) if not max(b.max(), -b.min()) <= LARGEST_SAMPLE)
    bad = sum(np.count_nonzero(~is_sound(block)) for block in suspects)
    if not bad:
        return recording
    warn(f"{recording.path}: {bad} samples are NaN or infinite, and are taken as silence")
    return replace(recording, fetch=fetch)


def _decoded(path: Path, name: str, warn: Warn) -> Recording:
    from micmap.formats.compressed import decode

    spool, damaged = decode(path)
    if damaged:
        seconds = spool.frames / spool.rate
        warn(f"{path}: is damaged; the {seconds:.1f} s that can be decoded are used")
    return _recording(path, name, spool.rate, spool.frames, spool.channels, spool.read)
