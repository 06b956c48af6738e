"""MP3, Ogg, m4a and the like cannot be entered at an exact sample, so they are decoded once."""

from __future__ import annotations

import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO

import av
import numpy as np

from micmap.errors import InputError
from micmap.records import Array

SAMPLE_BYTES = 4  # float32
BUFFER_BYTES = 1 << 17


class Spool:
    """Decoded frames in a temporary file that has no name, and goes when the spool does."""

    def __init__(self, rate: int, channels: int) -> None:
        self.rate, self.channels, self.frames = rate, channels, 0
        self._file = tempfile.TemporaryFile(buffering=BUFFER_BYTES)  # noqa: SIM115
        self._lock = threading.Lock()
        self._interleave = av.AudioResampler(format="flt")
        weakref.finalize(self, _discard, self._file)

    def append(self, frame: av.AudioFrame) -> None:
        ready = self.channels == frame.layout.nb_channels == 1 and frame.format.name == "fltp"
        for packed in (
            [frame] if ready and frame.rate == self.rate else self._interleave.resample(frame)
        ):
            size = packed.samples * self.channels * SAMPLE_BYTES
            self._file.write(memoryview(packed.planes[0])[:size])
            self.frames += packed.samples

    def append_silence(self, frames: int) -> None:
        self._file.write(bytes(frames * self.channels * SAMPLE_BYTES))
        self.frames += frames

    def finish(self) -> None:
        self._file.flush()
        del self._interleave

    def read(self, start: int, stop: int) -> Array:
        block = np.empty((stop - start, self.channels), np.float32)
        with self._lock:
            self._file.seek(start * self.channels * SAMPLE_BYTES)
            size = self._file.readinto(block.data)  # type: ignore[attr-defined]
        return block[: size // (self.channels * SAMPLE_BYTES)]


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # On a full disk, closing fails to flush what nobody needs.
        file.close()


def decode(path: Path) -> tuple[Spool, bool]:
    """The file's first sound track, and whether part of it was damaged."""
    try:
        # A playlist under an audio file's name must not reach the network.
        options = {"protocol_whitelist": "file"}
        container = av.open(f"file:{path.absolute()}", options=options, metadata_errors="replace")
    except av.FFmpegError:
        raise InputError(f"{path}: is damaged, or not audio in a known format") from None
    with container:
        stream = next(iter(container.streams.audio), None)
        if stream is None or stream.codec_context is None:
            raise InputError(f"{path}: has no sound track")
        try:
            spool, damaged = _spool(container, stream)
            if spool is None:
                raise InputError(f"{path}: is damaged, or holds no samples")
            spool.finish()
        except OSError as error:
            raise InputError(
                f"{path}: cannot be decoded into {tempfile.gettempdir()} ({error.strerror}); "
                "set TMPDIR to a folder with more room"
            ) from None
    return spool, damaged


def _spool(
    container: av.container.InputContainer, stream: av.AudioStream
) -> tuple[Spool | None, bool]:
    spool, damaged = None, False
    try:
        for packet in container.demux(stream):
            try:
                frames = stream.decode(packet)
            except av.FFmpegError:
                frames, damaged = [], True
                if spool and packet.duration and packet.time_base:
                    # Silence of the same length keeps later sounds at their times.
                    spool.append_silence(round(packet.duration * packet.time_base * spool.rate))
            for frame in frames:
                spool = spool or Spool(frame.rate, frame.layout.nb_channels)
                spool.append(frame)
    except (av.FFmpegError, ValueError):  # The latter if the format changes midway.
        damaged = True
    return spool, damaged
