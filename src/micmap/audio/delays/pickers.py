"""One event's arrivals: by correlation, by first breaks, or by both as its evidence calls for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from micmap.audio.band import USUAL_BAND
from micmap.audio.delays.direct_level import direct_levels
from micmap.audio.delays.direct_path import Picks, pick_direct_path
from micmap.audio.delays.first_break import HEAD, SLACK, band_passed, cut, first_breaks
from micmap.audio.delays.neighbours import sharpened
from micmap.audio.delays.plain_gcc import gcc_phat
from micmap.audio.delays.reader import Reader
from micmap.audio.delays.row import Row
from micmap.audio.delays.whitening import Piece, band_of
from micmap.audio.detect.association import WITNESSES
from micmap.audio.detect.sounds import CROWDED, Sound
from micmap.records import Array, Event

AUDIBLE = 4.5  # Clarity that the highest peak of mere noise seldom reaches.
CONVINCING = 6.0  # Clarity that a coincidence among all microphones seldom reaches.
ONE_WAVEFORM = 0.29  # Coherence; recorded claps stay below it, and clicks in a room pass it.
SAME_FEATURE = 6e-5  # s; correlation peaks this close to the first breaks found the direct sound.
ONSET_WEIGHT = 0.04  # Of a first break: it scatters five times as far as a correlation peak.
ONSET_RATE = 48000.0  # Hz; breaks are picked at least this finely.
BASS = (300.0, 1200.0)  # Hz; waves longer than hands are alike in all directions.
LEAD = 0.03  # s by which the direct sound may precede the loudest rise, which can be an echo's.
LONGEST_WHOLE = 15.0  # s; a longer sound costs too much memory in one frame.
BOX_MARGIN = 0.05  # s; boxes are drawn loosely, and a first delay may be an echo's.
ONSET_SHARE = 0.1  # Of an event's peak power: the moment that counts as its beginning.


def by_evidence(reader: Reader, sound: Sound, max_delay: float) -> Row:
    """Correlation where the microphones heard one waveform, and first breaks where not."""
    row, coherence = _by_correlation(reader, sound, max_delay)
    if not sound.impulsive and (row.convincing or sound.box or max_delay > CROWDED):
        return row
    breaks = by_first_breaks(reader, sound)
    if not sound.impulsive:
        return breaks if np.sum(breaks.weights > ONSET_WEIGHT / 2) >= WITNESSES else row
    lags = (row.times - breaks.times)[np.isfinite(row.times - breaks.times)]
    if not (row.convincing and len(lags)):
        return _outdoors(breaks, max_delay) if breaks.convincing else row
    scatter = np.quantile(np.abs(lags - np.median(lags)), 0.75)
    agree = len(lags) > WITNESSES and scatter < SAME_FEATURE
    if coherence < ONE_WAVEFORM and not agree:
        return _outdoors(breaks, max_delay)
    row = _checked(row, breaks._replace(times=breaks.times + np.median(lags)))
    rate = max(reader.highest_rate, ONSET_RATE)
    return row._replace(direct_db=direct_levels(reader, row.times - np.median(lags), rate))


def by_first_breaks(reader: Reader, sound: Sound) -> Row:
    key = sound.onsets.tobytes(), sound.spans[0][2:]
    if key not in reader.first_breaks:
        offsets, speeds = reader.lines(sound.spans)
        starts = offsets + speeds * sound.onsets - LEAD
        reader.first_breaks[key] = first_breaks_from(reader, sound, starts, LEAD + 6 * HEAD)
    return reader.first_breaks[key]


def bass_correlations(reader: Reader, sound: Sound) -> Array:
    """`(microphones, microphones)`: how alike an impulse's first long waves are."""
    row = by_first_breaks(reader, sound)
    starts = np.where(row.weights > ONSET_WEIGHT / 4, row.times - 2 * HEAD, np.nan)
    windows, origins = reader.windows(starts, 4 * HEAD)
    signals = band_passed(windows, ONSET_RATE, *BASS)
    bass = cut(signals, np.full(len(origins), 2 * HEAD * ONSET_RATE), round(HEAD * ONSET_RATE))
    bass /= np.linalg.norm(bass, axis=1, keepdims=True) + 1e-30
    return bass @ bass.T * (1 - np.eye(len(bass)))


def _by_correlation(reader: Reader, sound: Sound, max_delay: float) -> tuple[Row, float]:
    """The arrivals, and the coherence of the weighted audio at them.

    Onset weighting defeats reverberation, but blurs a slow whistle and makes a trill's notes
    alike. A sound with a band is therefore tried whole as well, and the more coherent wins.
    """
    versions = [[reader.piece(span) for span in sound.spans]]
    if _has_band(reader, sound) and sound.extent.end - sound.extent.start < LONGEST_WHOLE:
        versions.append([reader.whole(sound.extent)])
    found = []
    for pieces in versions:
        if sound.box is not None and max_delay > CROWDED:
            pieces = _only_the_boxed_sound(reader, pieces, sound.box, max_delay)
        elif sound.box is None and sound.impulsive:
            pieces = _only_the_impulse(pieces, sound.onsets)
        spectra = reader.spectra(pieces, max_delay)
        picks = pick_direct_path(spectra)
        row = row_of(reader, sound.spans, _onset(pieces[0], picks), picks, AUDIBLE)
        judged = sound.impulsive or len(versions) > 1
        found.append((row, spectra.coherence(picks.delays) if judged else np.nan))
    return max(found, key=lambda each: (each[0].convincing, each[1]))


def by_plain_gcc(reader: Reader, sound: Sound, max_delay: float) -> Row:
    """The highest GCC-PHAT peak against the first microphone that was recording."""
    span, rate = sound.extent, reader.highest_rate
    signals, origins = reader.plain(span, rate)
    order = np.argsort(~signals.any(axis=1), kind="stable")
    top = min(each.recording.rate for each in reader.devices.surveys) / 2
    delays = np.empty(len(order))
    delays[order] = gcc_phat(signals[order], rate, max_delay, (span.low or 0, span.high or top))
    times, blank = origins + reader.lines([span])[1] * delays, np.full(len(order), np.nan)
    heard = np.isfinite(times)
    return Row(times, heard * 1.0, blank, blank, heard.sum() >= min(WITNESSES, len(heard)))


def first_breaks_from(reader: Reader, sound: Sound, starts: Array, seconds: float) -> Row:
    windows, origins = reader.windows(starts, seconds)
    rate = max(reader.highest_rate, ONSET_RATE)
    low, high = band_of(sound.spans[0], reader.devices.surveys)
    # An attack is sharpest with all that the file holds; only a chosen band has an upper edge.
    breaks = first_breaks(windows, rate, (low, high if _has_band(reader, sound) else np.inf))
    return Row(
        origins + sharpened(breaks, rate),
        ONSET_WEIGHT * breaks.weights,
        np.full(len(origins), np.nan),
        breaks.direct_db,
        convincing=int(np.isfinite(breaks.times).sum()) >= min(WITNESSES, len(starts)),
        by_onsets=True,
    )


def _outdoors(breaks: Row, max_delay: float) -> Row:
    """Across a wide array, wind and buildings add more error than the picking does."""
    power = 0.25 if max_delay > CROWDED else 1
    return breaks._replace(weights=ONSET_WEIGHT * (breaks.weights / ONSET_WEIGHT) ** power)


def _has_band(reader: Reader, sound: Sound) -> bool:
    return bool(sound.spans[0].high) or reader.devices.surveys[0].band != USUAL_BAND


def _checked(row: Row, breaks: Row) -> Row:
    """A correlation peak well after a sharp first break is an echo's."""
    onsets, lag = breaks.times, row.times - breaks.times
    better = ~(lag < SLACK / 2) & (breaks.weights > ONSET_WEIGHT / 2)
    return row._replace(
        times=np.where(better, onsets, row.times),
        weights=np.where(better, breaks.weights, row.weights),
        alternatives=np.where(better, row.times, row.alternatives),
    )


def _only_the_impulse(pieces: list[Piece], onsets: Array) -> list[Piece]:
    """A microphone without an onset is muted; the second pass looks there again."""
    ends = onsets + pieces[0].span.end - np.nanmax(onsets)
    return [_gate(piece, onsets - LEAD, ends) for piece in pieces]


def _only_the_boxed_sound(
    reader: Reader, pieces: list[Piece], box: Event, max_delay: float
) -> list[Piece]:
    """Follow what is strongest inside the box to each microphone, and mute everything else."""
    count = len(reader.polarities)
    start, end = np.full(count, box.start), np.full(count, max(box.end, box.start + 2 * BOX_MARGIN))
    boxed = [_gate(piece, start, end) for piece in pieces]
    nearest = np.sum([np.sum(piece.signals**2, axis=1) for piece in boxed], axis=0).argmax()
    others = np.arange(count) != nearest
    for piece, whole in zip(boxed, pieces, strict=True):
        piece.signals[others] = whole.signals[others]
    spectra = reader.spectra(boxed, max_delay)
    curves = spectra.between(np.arange(count), np.full(count, nearest))
    delays = spectra.step * (np.abs(curves).argmax(axis=1) - spectra.lags)
    gated = [_gate(each, start + delays - BOX_MARGIN, end + delays + BOX_MARGIN) for each in pieces]
    return [piece for piece in gated if piece.signals[nearest].any()] or gated


def _gate(piece: Piece, starts: Array, ends: Array) -> Piece:
    times = piece.span.start + np.arange(piece.signals.shape[1]) / piece.rate
    inside = (times >= starts[:, None]) & (times <= ends[:, None])
    return piece._replace(signals=piece.signals * inside)


def row_of(
    reader: Reader, spans: Sequence[Event], onset: float, picks: Picks, audible: float
) -> Row:
    offsets, speeds = reader.lines(spans)
    heard = picks.clarity > audible
    times = np.where(heard, offsets + speeds * (onset + picks.delays), np.nan)
    return Row(
        times,
        heard * picks.weights,
        times + picks.runners_up,
        np.where(heard, picks.direct_db, np.nan),
        convincing=int(np.sum(picks.clarity > CONVINCING)) >= min(WITNESSES, len(heard)),
    )


def _onset(piece: Piece, picks: Picks) -> float:
    """The reference time at which the sound begins, at a microphone with no delay."""
    length = piece.signals.shape[1]
    total = np.zeros(3 * length)
    shifts = np.clip(np.rint(picks.delays * piece.rate).astype(int), -length, length)
    for signal, shift, weight in zip(piece.signals, shifts, picks.weights, strict=True):
        total[length - shift : 2 * length - shift] += weight * signal
    first = np.argmax(total**2 >= ONSET_SHARE * np.max(total**2)) if total.any() else length
    return piece.span.start + float(first - length) / piece.rate
