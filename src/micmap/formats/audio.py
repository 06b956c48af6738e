"""From the paths that a user gives to one `Recording` a device, and back to a WAV file."""

from __future__ import annotations

import errno
import filecmp
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from micmap.errors import InputError
from micmap.formats.atomic import staged
from micmap.formats.decoding import blocks, open_recording
from micmap.formats.names import listing, natural_key, tidy
from micmap.formats.text import Warn
from micmap.records import AnyPath, Array, Recording

LOSSLESS_SUFFIXES = {
    *(".wav", ".wave", ".bwf", ".rf64", ".w64", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".au"),
}
AUDIO_SUFFIXES = LOSSLESS_SUFFIXES | {
    *(".mp3", ".ogg", ".oga", ".opus", ".m4a", ".aac", ".wma", ".amr", ".wv"),
    *(".mp4", ".mov", ".3gp", ".webm"),
}
CONVERSION_SLACK = 0.15  # s. Encoders pad a recording by less than this.
TWIN_DIFFERENCE = 1e-3  # Of a block's range. Two real capsules differ by far more than -60 dB.
TWIN_PROBE_FRAMES = 2048  # Enough to tell most channels apart without reading on.
LARGEST_PLAIN_WAV = 2**32 - 2**16  # Bytes of samples, leaving room for the header.


class LoadedAudio(NamedTuple):
    """`unusable` maps a device to the cause; `paths` lists every audio file that was considered."""

    recordings: list[Recording]
    unusable: dict[str, str]
    warnings: list[str]
    paths: list[Path]


class _Opened(NamedTuple):
    path: Path
    name: str
    recording: Recording | None
    messages: list[str]  # The warnings, or the cause where there is no recording.


def load_recordings(paths: Sequence[AnyPath]) -> LoadedAudio:
    """Open audio files, and those directly inside folders, in natural order within a folder.

    Raises `InputError` for a missing path, or when no file is usable.
    """
    warnings: list[str] = []
    files = _once_each(audio_files(paths), warnings.append)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        opened = list(pool.map(_open, files, _device_names(files)))
    opened = _without_conversions(opened, warnings.append)
    for each in opened:
        if each.name != tidy(each.path.stem):
            cause = "a colon marks a channel" if ":" in each.path.stem else "files share its stem"
            warnings.append(f"{each.path}: its device is named {each.name}, since {cause}")
    recordings, unusable = [], {}
    for each in opened:
        if each.recording is None:
            unusable[each.name] = each.messages[0]
        elif original := _original_of(each, opened):
            unusable[each.name] = f"{each.path}: is a copy of {original}"
        else:
            recordings.append(each.recording)
            warnings += each.messages
    if not recordings:
        first, *others = unusable.values()
        raise InputError(
            first + (f", and the {len(others)} other files are unusable too" * bool(others))
        )
    return LoadedAudio(recordings, unusable, warnings, files)


def audio_files(paths: Sequence[AnyPath]) -> list[Path]:
    """The files that `load_recordings` would open."""
    if not paths:
        raise InputError("no recordings were given")
    files = []
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        files += _folder_files(path) if path.is_dir() else [path]
    return files


def write_multichannel(
    path: AnyPath, blocks: Iterable[Array], rate: float, channels: int, frames: int
) -> None:
    """Write `(frames, channels)` blocks as float samples, which cannot clip."""
    container = "RF64" if 4 * frames * channels > LARGEST_PLAIN_WAV else "WAV"
    with staged(path) as draft, draft.open("wb") as file:
        form = (round(rate), channels, "FLOAT", None, container)
        try:
            with soundfile.SoundFile(file.fileno(), "w", *form, closefd=False) as sound:
                for block in blocks:
                    sound.write(np.asarray(block, np.float32))
        except (soundfile.SoundFileError, AssertionError) as error:  # It asserts on a short write.
            raise OSError(errno.EIO, "could not be written; is the disk full?") from error


def _folder_files(folder: Path) -> list[Path]:
    try:
        visible = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror})") from None
    files = [p for p in visible if p.suffix.lower() in AUDIO_SUFFIXES and not p.is_dir()]
    if not files:
        hint = "; folders inside it are not searched" * any(path.is_dir() for path in visible)
        raise InputError(f"{folder}: holds no audio files{hint}")
    return sorted(files, key=lambda path: (natural_key(path.stem), path.suffix))


def _once_each(files: list[Path], warn: Warn) -> list[Path]:
    distinct: dict[Path, Path] = {}
    for path in files:
        if path.resolve() in distinct:
            warn(f"{path}: was given twice, and is used once")
        distinct.setdefault(path.resolve(), path)
    return list(distinct.values())


def _stem_name(path: Path) -> str:
    return tidy(path.stem).replace(":", "_") or "_"


def _device_names(files: list[Path]) -> list[str]:
    """The stem; where stems clash, with the folder, else the suffix, else a number."""
    names = []
    for path in files:
        name = _stem_name(path)
        rivals = [other for other in files if _stem_name(other) == name]
        folders = [tidy(other.absolute().parent.name).replace(":", "_") for other in rivals]
        if len(rivals) > 1 and len(set(folders)) == len(rivals):
            name = f"{folders[rivals.index(path)]}/{name}"
        elif len(rivals) > 1:
            name += path.suffix
        names.append(name)
    uses = Counter(names)
    return [f"{name} ({k + 1})" if uses[name] > 1 else name for k, name in enumerate(names)]


def _open(path: Path, name: str) -> _Opened:
    warnings: list[str] = []
    try:
        recording = _without_twins(open_recording(path, name, warnings.append), warnings.append)
    except InputError as error:
        return _Opened(path, name, None, [str(error)])
    return _Opened(path, name, recording, warnings)


def _without_conversions(opened: list[_Opened], warn: Warn) -> list[_Opened]:
    """`a.wav` beside an equally long `a.mp3` is one device: keep the better file, named `a`."""
    kept = []
    for each in opened:
        namesakes = [other for other in opened if _stem_name(other.path) == _stem_name(each.path)]
        lengths = [other.recording.duration for other in namesakes if other.recording]
        together = len({other.path.absolute().parent for other in namesakes}) == 1
        if len(namesakes) == 1 or not (together and lengths and np.ptp(lengths) < CONVERSION_SLACK):
            kept.append(each)
            continue
        best = min(
            namesakes,
            key=lambda o: (not o.recording, o.path.suffix.lower() not in LOSSLESS_SUFFIXES),
        )
        if each is best:
            kept.append(_renamed(each, _stem_name(each.path)))
        else:
            warn(
                f"{each.path}: left out as another form of {best.path.name}; "
                "if it is a device of its own, rename it"
            )
    return kept


def _renamed(opened: _Opened, name: str) -> _Opened:
    assert opened.recording is not None
    mic_names = [name + mic.removeprefix(opened.name) for mic in opened.recording.mic_names]
    return opened._replace(
        name=name, recording=replace(opened.recording, name=name, mic_names=mic_names)
    )


def _original_of(copy: _Opened, opened: list[_Opened]) -> Path | None:
    """Of files with the same bytes, the one with the shortest name counts as the original."""
    for each in sorted(opened, key=lambda each: len(each.name)):
        if each is copy:
            break
        if each.recording and filecmp.cmp(each.path, copy.path, shallow=False):
            return each.path
    return None


def _without_twins(recording: Recording, warn: Warn) -> Recording:
    """Drop channels that repeat another: phones often save one microphone as stereo."""
    twins = _twin_channels(recording)
    if not twins:
        return recording
    keep = [k for k in range(recording.channels) if k not in twins]
    names = [recording.name] if len(keep) == 1 else [recording.mic_names[k] for k in keep]
    pairs = listing([f"{first + 1} and {second + 1}" for second, first in twins.items()])
    warn(f"{recording.path}: channels {pairs} are identical, and count as one microphone")
    return replace(recording, mic_names=names, fetch=lambda *span: recording.fetch(*span)[:, keep])


def _twin_channels(recording: Recording) -> dict[int, int]:
    """Each channel that repeats an earlier one throughout, and that one. Silence is no repeat."""
    if recording.channels == 1:
        return {}
    groups = [list(range(recording.channels))]
    sounding = np.zeros(recording.channels, bool)
    for block in blocks(recording, TWIN_PROBE_FRAMES):
        channels = np.ascontiguousarray(block.T)
        sounding |= channels.any(axis=1)
        groups = [part for group in groups for part in _alike(channels, group) if len(part) > 1]
        if not groups:
            break
    return {twin: first for first, *others in groups if sounding[first] for twin in others}


def _alike(channels: Array, members: list[int]) -> list[list[int]]:
    groups: list[list[int]] = []
    for k in members:
        limit = TWIN_DIFFERENCE * np.ptp(channels[k])
        for group in groups:
            probe = channels[k, :TWIN_PROBE_FRAMES] - channels[group[0], :TWIN_PROBE_FRAMES]
            if (
                np.abs(probe).max() <= limit
                and np.abs(channels[k] - channels[group[0]]).max() <= limit
            ):
                group.append(k)
                break
        else:
            groups.append([k])
    return groups
