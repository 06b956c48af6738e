"""From recordings to the devices worth listening to, each with a coarse clock."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from micmap.audio.align.matching import align
from micmap.audio.align.rates import at_true_rate
from micmap.audio.band import USABLE_SHARE, USUAL_BAND, Band, find_band
from micmap.audio.parallel import parallel_map
from micmap.audio.stft import FRAME
from micmap.audio.survey import Survey, survey
from micmap.clocks import Clock
from micmap.errors import InputError
from micmap.findings import Finding
from micmap.memory import reuse_freed_memory
from micmap.records import Array, Progress, Recording, no_progress
from micmap.threads import one_blas_thread

MAX_MICROPHONES = 128
MAX_HOURS = 6.0  # For each device.
KEPT_SAMPLES = 48e6  # Over all channels, 200 MB; less audio is resampled once and kept.
LEFT_OUT = ("file-damaged", "device-silent", "channel-silent", "no-shared-sounds")
NOTICEABLY_CLIPPED = 1e-4  # Share of the samples.


@dataclass(frozen=True, eq=False)
class Devices:
    """The usable devices in input order; `findings` name the others."""

    surveys: list[Survey]
    clocks: list[Clock]
    findings: list[Finding]

    @property
    def mic_names(self) -> list[str]:
        return [name for each in self.surveys for name in each.recording.mic_names]

    @property
    def clocks_by_name(self) -> dict[str, Clock]:
        names = (each.recording.name for each in self.surveys)
        return dict(zip(names, self.clocks, strict=True))

    @property
    def device_index(self) -> Array:
        """For each microphone."""
        channels = [each.recording.channels for each in self.surveys]
        return np.repeat(np.arange(len(channels)), channels)


def survey_devices(
    recordings: Sequence[Recording], progress: Progress = no_progress, band: Band | None = None
) -> tuple[list[Survey], list[Finding]]:
    """The devices and channels that hold sound in the band, which is found unless given."""
    check_size(recordings)
    reuse_freed_memory()
    surveys, findings = [], []
    if band is None:
        band = find_band(recordings)
        if band != USUAL_BAND:
            text = f"the sounds lie from {band}, so only that band is used; --band sets another"
            findings.append(Finding("band-found", "warning", "", text))
    elif recordings:
        band = _recorded_part(band, max(recordings, key=lambda each: each.rate))
    keep = band.rate * sum(each.duration * each.channels for each in recordings) < KEPT_SAMPLES
    read = partial(_survey_or_cause, keep=keep, band=band)
    surveyed = parallel_map(read, recordings, "Reading the audio", progress)
    for recording, each in zip(recordings, surveyed, strict=True):
        if isinstance(each, InputError):
            findings.append(Finding("file-damaged", "warning", recording.name, f"{each}; left out"))
        elif each.silent.all():
            findings.append(
                _warning("device-silent", recording, "is silent, or too short; left out")
            )
        else:
            findings += _faults(each)
            live = np.flatnonzero(~each.silent).tolist()
            surveys.append(each.with_channels(live) if each.silent.any() else each)
    return surveys, findings


def _recorded_part(band: Band, fastest: Recording) -> Band:
    top = USABLE_SHARE * fastest.rate
    if band.low >= top:
        raise InputError(
            f"{label(fastest)}: holds nothing above {top / 1000:.3g} kHz, and the band is {band}"
        )
    return Band(max(band.low, 1 / FRAME / 2), min(band.high, top))


def _survey_or_cause(recording: Recording, keep: bool, band: Band) -> Survey | InputError:
    """Damage in the middle of a file shows only now."""
    try:
        return survey(recording, keep, band)
    except InputError as error:
        return error


def _faults(each: Survey) -> Iterator[Finding]:
    if each.clipped_share > NOTICEABLY_CLIPPED:
        text = f"{each.clipped_share:.2%} of the samples are clipped; lower the gain next time"
        yield _warning("clipped", each.recording, text)
    for channel in np.flatnonzero(each.silent):
        name = each.recording.mic_names[channel]
        yield Finding("channel-silent", "warning", name, f"{name}: the channel is silent; left out")


@one_blas_thread()
def gather(
    recordings: Sequence[Recording],
    *,
    clocks: Mapping[str, Clock] | None = None,
    max_delay: float | None = None,
    band: Band | None = None,
    progress: Progress = no_progress,
) -> Devices:
    """Survey the recordings and align them, unless `clocks` names the devices and their clocks."""
    if clocks is not None:
        recordings = [each for each in recordings if each.name in clocks]
    surveys, findings = survey_devices(recordings, progress, band)
    if clocks is not None:
        return assemble(surveys, [clocks[each.recording.name] for each in surveys], findings)
    return assemble(
        surveys, align(surveys, max_delay, progress) if surveys else [], findings, max_delay
    )


def assemble(
    surveys: Sequence[Survey],
    clocks: Sequence[Clock | None],
    findings: Sequence[Finding],
    max_delay: float | None = None,
) -> Devices:
    """The devices that have a clock. Raises `InputError` unless two microphones remain."""
    surveys, findings = list(surveys), list(findings)
    members = [each for each, clock in zip(surveys, clocks, strict=True) if clock is not None]
    known = len(findings)
    for k in (k for k, clock in enumerate(clocks) if clock is None):
        if mended := at_true_rate(surveys[k], members[0]):
            text = (
                f"is labelled {surveys[k].recording.rate:g} Hz, but keeps time with the others "
                f"only at {mended.rate:g} Hz ({mended.rate / 1000:g} kHz), so that rate is used"
            )
            findings.append(_warning("rate-mislabelled", mended, text))
            surveys[k] = survey(mended, band=surveys[k].band)
    if len(findings) > known:
        clocks = align(surveys, max_delay)
    cause = "shares no sounds with the other devices (another room or another time?); left out"
    pairs = list(zip(surveys, clocks, strict=True))
    findings += [_warning("no-shared-sounds", s.recording, cause) for s, c in pairs if c is None]
    kept = [each for each, clock in pairs if clock is not None]
    devices = Devices(kept, [clock for clock in clocks if clock is not None], findings)
    if len(devices.mic_names) < 2:
        causes = [each.text for each in findings if each.code in LEFT_OUT]
        named = label(kept[0].recording) if kept else "the recordings"
        cause = causes[0] if causes else f"{named}: has one channel"
        raise InputError(f"{cause}, so there are too few microphones to measure a delay")
    return devices


def _warning(code: str, recording: Recording, text: str) -> Finding:
    return Finding(code, "warning", recording.name, f"{label(recording)}: {text}")


def check_size(recordings: Sequence[Recording]) -> None:
    microphones = 0
    for recording in recordings:
        microphones += recording.channels
        if microphones > MAX_MICROPHONES:
            total = sum(each.channels for each in recordings)
            raise InputError(
                f"{label(recording)}: passes the limit of {MAX_MICROPHONES} microphones "
                f"({total} in all); calibrate overlapping groups"
            )
        if recording.duration > 3600 * MAX_HOURS:
            raise InputError(
                f"{label(recording)}: lasts {recording.duration / 3600:.1f} hours, and the limit "
                f"is {MAX_HOURS:g}; cut out the part with the sounds"
            )


def label(recording: Recording) -> str:
    return str(recording.path or recording.name)
