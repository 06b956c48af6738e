"""Which parts of a known sound were played, and how devices line up on steady sound."""

import numpy as np
import pytest

from micmap import Recording
from micmap.audio.devices import survey_devices
from micmap.audio.moving import spectrograms
from micmap.audio.moving.playback import find_playback

RATE = 16000


def noise(seconds, seed):
    return np.random.default_rng(seed).normal(size=round(seconds * RATE))


def recordings(*samples):
    return [Recording.from_samples(each / 9, RATE, f"d{k}") for k, each in enumerate(samples)]


def playback(signal, *heard):
    return find_playback(survey_devices(recordings(*heard))[0], *recordings(signal), drifting=True)


def test_a_lag_that_the_walk_itself_changes_is_one_stretch():
    signal = noise(20, 0)
    heard = np.insert(signal, 10 * RATE, np.zeros(RATE // 16))  # 21 m further away.
    assert len(playback(signal, np.pad(heard, RATE) + noise(22 + 1 / 16, 1) / 9).stretches) == 1


def test_a_stretch_takes_in_its_faint_ends():
    signal = noise(20, 0)
    loudness = np.where(np.abs(np.arange(len(signal)) / RATE - 10) < 7, 1, 0.02)
    (stretch,) = playback(signal, signal * loudness + noise(20, 1) / 9).stretches
    assert stretch.end - stretch.start > 19


def test_a_device_that_barely_heard_the_signal_gets_its_lag():
    signal = noise(20, 0)
    faint = np.pad(signal, (RATE, 0)) * 0.2 + noise(21, 2)
    first, second = playback(signal, signal + noise(20, 1) / 9, faint).clocks
    assert second.offset - first.offset == pytest.approx(1, abs=0.02)


def test_the_drift_over_a_long_signal_is_followed():
    signal = noise(200, 0)
    fast = np.insert(signal, np.arange(0, len(signal), 2500), 0)
    first, second = playback(signal, signal, fast).clocks
    assert second.drift_ppm - first.drift_ppm == pytest.approx(400, abs=100)


def test_the_first_recording_may_be_the_stranger():
    sound = noise(12, 0)
    clocks = spectrograms.align(recordings(noise(10, 1), sound, sound[RATE:], sound[2 * RATE :]))
    assert clocks[0] is None
    assert [clock.offset for clock in clocks[1:]] == pytest.approx([0, -1, -2], abs=0.02)


def test_devices_at_two_ends_of_a_hall_are_joined_by_one_between():
    one, other = noise(12, 0), noise(12, 1)
    clocks = spectrograms.align(recordings(one, other[RATE:], one + other))
    assert [clock.offset for clock in clocks] == pytest.approx([0, -1, 0], abs=0.02)
