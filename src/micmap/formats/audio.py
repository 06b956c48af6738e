"""From the paths that a user gives to one `Recording` a device, and back to a WAV file."""

from __future__ import annotations

import errno
import filecmp
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from micmap.errors import InputError
from micmap.formats.atomic import staged
from micmap.formats.decoding import open_recording
from micmap.formats.names import AUDIO_SUFFIXES, LOSSLESS_SUFFIXES, natural_key, tidy
from micmap.formats.text import Warn
from micmap.formats.twins import without_twins
from micmap.records import AnyPath, Array, Recording

CONVERSION_SLACK = 0.15  # s. Encoders pad a recording by less than this.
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
    recordings, unusable, originals = [], {}, _originals(opened)
    for each in opened:
        if each.recording is None:
            unusable[each.name] = each.messages[0]
        elif original := originals.get(each.path):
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


def refuse_audio_name(path: AnyPath) -> None:
    """For an output that is not audio: such a name is a slip that could cost a recording."""
    if Path(path).suffix.lower() in AUDIO_SUFFIXES:
        raise InputError(f"{path}: is the name of an audio file, but text would be written there")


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


def _by_stem(files: Iterable[Path]) -> dict[str, list[Path]]:
    groups = defaultdict(list)
    for path in files:
        groups[_stem_name(path)].append(path)
    return groups


def _device_names(files: list[Path]) -> list[str]:
    """The stem; where stems clash, with the folder, else the suffix, else a number."""
    names: dict[Path, str] = {}
    for stem, group in _by_stem(files).items():
        folders = [tidy(path.absolute().parent.name).replace(":", "_") for path in group]
        schemes = [
            [stem] * len(group),
            [f"{folder}/{stem}" for folder in folders],
            [stem + path.suffix for path in group],
        ]
        names |= zip(
            group, next((s for s in schemes if len(set(s)) == len(s)), schemes[0]), strict=True
        )
    uses = Counter(names.values())
    return [
        f"{names[path]} ({k + 1})" if uses[names[path]] > 1 else names[path]
        for k, path in enumerate(files)
    ]


def _open(path: Path, name: str) -> _Opened:
    warnings: list[str] = []
    try:
        recording = open_recording(path, name, warnings.append)
        recording = without_twins(recording, warnings.append)
    except InputError as error:
        return _Opened(path, name, None, [str(error)])
    return _Opened(path, name, recording, warnings)


def _without_conversions(opened: list[_Opened], warn: Warn) -> list[_Opened]:
    """`a.wav` beside an equally long `a.mp3` is one device: keep the better file, named `a`."""
    kept = {each.path: each for each in opened}
    for stem, group in _by_stem(kept).items():
        lengths = {path: sound.duration for path in group if (sound := kept[path].recording)}
        together = len({(path.absolute().parent, tidy(path.stem)) for path in group}) == 1
        if len(lengths) < 2 or not together or np.ptp([*lengths.values()]) > CONVERSION_SLACK:
            continue
        best, *others = sorted(lengths, key=lambda p: p.suffix.lower() not in LOSSLESS_SUFFIXES)
        kept[best] = _renamed(kept[best], stem)
        for path in others:
            del kept[path]
            warn(f"{path}: left out as another form of {best.name}; rename it if it is not one")
    return list(kept.values())


def _renamed(opened: _Opened, name: str) -> _Opened:
    assert opened.recording is not None
    mic_names = [name + mic.removeprefix(opened.name) for mic in opened.recording.mic_names]
    return opened._replace(
        name=name, recording=replace(opened.recording, name=name, mic_names=mic_names)
    )


def _originals(opened: list[_Opened]) -> dict[Path, Path]:
    """Each copy's original: of the files with the same bytes, the one with the shortest name."""
    distinct: dict[tuple[int, bytes], list[Path]] = defaultdict(list)
    originals = {}
    for each in sorted(opened, key=lambda each: len(each.name)):
        if each.recording:
            rivals = distinct[each.path.stat().st_size, _fingerprint(each.path)]
            same = [path for path in rivals if filecmp.cmp(path, each.path, shallow=False)]
            if same:
                originals[each.path] = same[0]
            else:
                rivals.append(each.path)
    return originals


def _fingerprint(path: Path) -> bytes:
    """A few bytes from the middle, which spare most pairs of files a comparison."""
    with path.open("rb") as file:
        file.seek(path.stat().st_size // 2)
        return file.read(256)
