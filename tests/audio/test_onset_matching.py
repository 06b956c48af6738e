"""Each rule of the coarse alignment, on onsets that need it."""

from dataclasses import replace

import numpy as np
import pytest
from rendered import hiss, true_clocks

import micmap
from micmap.audio import Clock, align_devices
from micmap.audio.align import matching
from micmap.audio.align.envelopes import Pairing
from micmap.audio.align.matching import BLURS
from micmap.audio.align.rhythm import Rhythm
from micmap.audio.stft import FRAME
from micmap.audio.survey import survey

RATE = 16000
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.7, 3.0, 60))


def onsets(times, heights=4.0, seconds=120):
    values = np.zeros((round(seconds / FRAME), 8), np.float32)
    values[(np.asarray(times) / FRAME).astype(int)] = np.reshape(heights, (-1, 1))
    return values


def clock_between(ours, theirs):
    pairing = Pairing.of(ours, theirs, BLURS[0])
    return pairing.follow(pairing.candidates[0])


def test_a_source_that_crosses_the_room_is_no_drift():
    assert clock_between(onsets(TIMES), onsets(TIMES * (1 + 0.03 / TIMES[-1]))).drift_ppm == 0


def test_one_loud_bump_on_each_device_is_no_jump():
    heights = np.r_[np.ones(60), 4]
    ours, theirs = (onsets(np.r_[TIMES, bump], heights) for bump in (117, 118))
    assert not clock_between(ours, theirs).jumps


def test_the_last_sound_of_one_recording_and_the_first_of_another_are_no_match():
    ours, theirs = onsets([5, 12, 23, 31, 47, 59.5], seconds=60), onsets([0.5], seconds=1)
    theirs = np.r_[theirs, onsets([3, 17, 25, 46, 52.3], seconds=59)]
    pairing = Pairing.of(ours, theirs, BLURS[0])
    assert replace(pairing, candidates=[Clock(-59.0)]).likeness < 0.5


def test_the_flicker_of_noise_is_no_match_however_alike():
    flicker = onsets(TIMES[:3], 0.2)
    assert Pairing.of(flicker, flicker, BLURS[0]).likeness == 0


def claps(count, **sources):
    sources = {"sound": "hand clap", "count": count} | sources
    return micmap.simulate({"devices": {"count": 3}, "sources": sources}, seed=0)


def assert_aligned(recordings, simulation):
    offsets = [clock.offset for clock in align_devices(recordings).values()]
    assert offsets == pytest.approx([c.offset for c in true_clocks(simulation).values()], abs=0.03)


def test_a_few_even_claps_are_aligned_by_their_rhythm_alone():
    simulation = claps(5, pause=0.6)
    assert_aligned(simulation.recordings, simulation)


def test_claps_among_a_devices_own_knocks_are_aligned_by_their_rhythm(monkeypatch):
    monkeypatch.setattr(matching, "ALIKE", 1.0)
    monkeypatch.setattr(matching, "_same_sounds", lambda *_: False)
    simulation = claps(20)
    assert_aligned(simulation.recordings, simulation)


def test_of_two_lags_the_rhythm_prefers_that_which_pairs_loud_with_loud():
    gains = np.repeat(10 ** np.random.default_rng(0).uniform(-1.5, 0, 24), RATE // 2)[:, None]
    beats = gains * (np.arange(len(gains)) % (RATE // 2) // 400 == 5)[:, None]

    def heard(gains, seed):
        samples = gains * hiss(len(gains), 0.2, seed) + hiss(len(gains), 1e-5, seed + 2)
        return survey(micmap.Recording.from_samples(samples, RATE, "a"))

    ours, alike, unlike = heard(beats, 0), heard(beats, 1), heard(np.roll(beats, RATE), 1)
    paired, mixed = (Rhythm.of(ours, each, Clock(), BLURS[0]).evidence for each in (alike, unlike))
    assert paired > mixed + 10


def test_devices_that_hear_only_steady_noise_are_not_all_paired_up(monkeypatch):
    pairs = []
    monkeypatch.setattr(matching, "_match", lambda *two, blurs: pairs.append(two))
    noises = [micmap.Recording.from_samples(hiss(2 * RATE, seed=k), RATE, "a") for k in range(8)]
    assert matching.align([survey(each) for each in noises]).count(None) == 7
    assert len(pairs) == 7
