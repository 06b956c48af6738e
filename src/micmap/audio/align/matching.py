"""Coarse alignment of the devices, to some tens of milliseconds, from their onsets."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from micmap.audio.align.envelopes import Pairing
from micmap.audio.align.rhythm import Rhythm
from micmap.audio.delays.correlation import Spectra
from micmap.audio.delays.whitening import read_piece
from micmap.audio.detect.onsets import FAINT
from micmap.audio.parallel import parallel_map
from micmap.audio.survey import Survey
from micmap.clocks import Clock
from micmap.records import Array, Event, Progress, no_progress

BLURS = (0.048, 0.11, 0.24)  # s by which a source's place moves onsets: in a room, hall or field.
ALIKE = 0.5  # Correlation of onsets that unrelated recordings do not reach.
UNLIKE = 0.22  # ... and that related ones pass even when they share a tenth of their sounds.
PROBES = 12  # Sounds whose waveforms are compared to choose among lags.
LINE_UP = 6  # Each must pick its partner from this many.
BY_CHANCE = 2e-4  # A run tests some hundreds of lags.


def align(
    surveys: Sequence[Survey], max_delay: float | None = None, progress: Progress = no_progress
) -> list[Clock | None]:
    """Each device's clock against the first that belongs; None where it shares no sounds.

    `max_delay` is the longest acoustic delay between two devices, if that is known.
    """
    blurs = BLURS if max_delay is None else (BLURS[0], max(BLURS[1], max_delay / 2))
    group = _largest_group(surveys, blurs, progress)
    reference = min(group)
    clocks = {k: clock.against(group[reference]) for k, clock in group.items()}
    clocks[reference] = Clock()
    return [clocks.get(k) for k in range(len(surveys))]


def _largest_group(
    surveys: Sequence[Survey], blurs: Sequence[float], progress: Progress
) -> dict[int, Clock]:
    """Grow groups from the device that heard most, which may itself be the stranger."""
    remaining = sorted(range(len(surveys)), key=lambda k: -surveys[k].onsets.sum(dtype=float))
    best: dict[int, Clock] = {}
    while len(remaining) > len(best):
        if best and _is_steady(surveys[remaining[0]]):
            break  # No group will form, and trying all pairs would cost seconds.
        hub = remaining.pop(0)
        group = {hub: Clock()}
        tried: set[int] = set()
        while remaining and (members := _best_placed(group, surveys, hub) - tried):
            member = min(members)
            tried.add(member)
            found = parallel_map(
                partial(_match, surveys[member], blurs=blurs),
                [surveys[k] for k in remaining],
                "Aligning the devices",
                progress,
            )
            back = Clock().against(group[member])
            for k, clock in list(zip(remaining, found, strict=True)):
                if clock is not None:
                    group[k] = clock.against(back)
                    remaining.remove(k)
        best = max(best, group, key=len)
    return best


def _is_steady(survey: Survey) -> bool:
    """Whether it has no more onsets than a machine's start and stop."""
    return all(np.sum(peaks["rise"] > 2 * FAINT) <= 2 for peaks in survey.peaks)


def _best_placed(group: dict[int, Clock], surveys: Sequence[Survey], hub: int) -> set[int]:
    """The members most likely to overlap a newcomer: the hub, the first on and the last off."""
    spans = {k: clock.span(surveys[k].recording.duration) for k, clock in group.items()}
    return {hub, min(spans, key=lambda k: spans[k][0]), max(spans, key=lambda k: spans[k][1])}


def _match(reference: Survey, device: Survey, blurs: Sequence[float]) -> Clock | None:
    """Onsets decide where they are clear at some blur; waveforms where they are even or faint."""
    views = []
    for blur in blurs:
        view = Pairing.of(reference.onsets, device.onsets, blur)
        if view.likeness > ALIKE and len(view.candidates) == 1:
            return view.follow(view.candidates[0])
        views.append(view)
        if view.likeness > ALIKE:
            break
    for view in (view for view in views if view.likeness > UNLIKE):
        for clock in view.candidates:
            if _same_sounds(reference, device, clock, view.shared_onsets(clock, PROBES), view.blur):
                return view.follow(clock)
    # Claps differ by direction, and a loudspeaker's repeats all sound the same.
    for view in (view for view in views if view.likeness > UNLIKE):
        rhythms = {each: Rhythm.of(reference, device, each, view.blur) for each in view.candidates}
        best = max(rhythms, key=lambda clock: rhythms[clock].evidence)
        if views[0].likeness > ALIKE or rhythms[best].chance < BY_CHANCE**2:
            return view.follow(best)
    return None


def _same_sounds(
    reference: Survey, device: Survey, clock: Clock, moments: Array, blur: float
) -> bool:
    """Whether the sounds that `clock` pairs up correlate best with each other, beyond chance."""
    from scipy.special import bdtrc

    count = len(moments)
    if count < LINE_UP:
        return False
    pair = [_one_channel(reference), _one_channel(device)]
    margin = blur + BLURS[0]
    pieces = [read_piece(Event(t - margin, t + margin), pair, [Clock(), clock]) for t in moments]
    length = min(piece.signals.shape[1] for piece in pieces)
    signals = np.vstack([piece.signals[:, :length] for piece in pieces])
    signals /= np.linalg.norm(signals, axis=1, keepdims=True) + np.finfo(np.float32).eps
    spectra = Spectra.of([pieces[0]._replace(signals=signals)], margin)
    ours = np.arange(0, 2 * count, 2)
    paired, *others = (
        np.abs(spectra.between(ours, np.roll(ours, turn) + 1)).max(axis=1)
        for turn in range(LINE_UP)
    )
    hits = int(np.sum(paired > np.max(others, axis=0)))
    return bool(bdtrc(hits - 1, count, 1 / LINE_UP) < BY_CHANCE)


def _one_channel(survey: Survey) -> Survey:
    return survey.with_channels([int(np.argmin(survey.silent))])
