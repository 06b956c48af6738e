"""Telling a walk from sounds that stand still, and following it beside them."""

import numpy as np
import pytest
from walk_scenes import heard_with, swinging

from micmap import Recording
from micmap.audio.devices import survey_devices
from micmap.audio.moving import front_end, guided, motion
from micmap.audio.moving.delays import Delays
from micmap.audio.moving.doppler import STEP
from micmap.audio.moving.motion import walk_numbers
from micmap.audio.moving.pairs import BETWEEN_MICS
from micmap.audio.moving.tracks import Peaks
from micmap.audio.moving.whitening import Whitened
from micmap.clocks import Clock


def test_a_walker_is_followed_beside_a_louder_fan():
    fan = heard_with(lambda times: 0 * times[:, None] + np.linspace(0.001, 0.03, 5), 1)
    heard = Whitened(heard_with(swinging, 0) + 1.3 * fan, [], list("abcde"))
    found = front_end._first_delays(heard, np.arange(48), BETWEEN_MICS, True, lambda *_: None)
    misses = np.diff(found.delays - swinging(found.times), axis=1)
    assert np.mean(np.abs(misses) < 2e-4) > 0.6


def test_an_inverted_microphone_is_measured_along_the_path_of_an_unknown_sound():
    samples = heard_with(swinging, 0) * np.array([1, -1, 1, -1, 1])[:, None]
    samples += np.random.default_rng(1).normal(0, 3, samples.shape)
    times = guided.STEP * np.arange(5, 90)
    heard, paths = Whitened(samples, [], list("abcde")), np.ones((len(times), 5))
    found, _ = guided.along_path(heard, None, times, swinging, paths, np.ones(5, bool))
    assert np.mean(np.abs(found.delays - swinging(times)) < 5e-5) > 0.9


def test_claps_just_after_a_walk_are_no_part_of_it():
    times = np.r_[np.arange(0, 20, 0.4), 22, 22.4, 25, 25.4]
    delays = swinging(times)
    walks = walk_numbers(Delays(times, delays, np.ones_like(delays)), sure=False)
    assert walks.tolist() == [0] * 50 + [-1] * 4


@pytest.mark.parametrize(("share", "hidden"), [(0.9, []), (0.5, [2])])
def test_a_microphone_that_never_hears_clearly_is_hidden(share, hidden):
    clarity = np.full((50, 5), 30.0) * [1, 1, share, 1, 1]
    found = Delays(np.arange(50.0), 0 * clarity, clarity)
    assert np.flatnonzero(found.hidden(np.ones((50, 5)), np.ones(5, bool))).tolist() == hidden


@pytest.mark.parametrize(("doppler", "speed"), [(1.0, 1.0), (0.0, np.nan)])
def test_peaks_on_a_line_are_a_walk_only_if_their_own_doppler_agrees(doppler, speed):
    times = STEP * np.arange(8)
    peaks = Peaks(times[:, None] / 343, np.full((8, 1), doppler / 343), np.full((8, 1), 50.0))
    assert motion._speed(peaks, times) == pytest.approx(speed, nan_ok=True)


def probed(monkeypatch, speed_at):
    """With these speeds for the excerpts; also returns how many microphones each try heard."""
    recordings = [Recording.from_samples(x, 16000, f"d{x[0]}") for x in heard_with(swinging, 0, 2)]
    surveys, tries = survey_devices(recordings)[0], []

    def whitened(recordings, clocks, *_):
        tries.append(len(recordings))
        return Whitened([clocks[0].offset] * len(recordings), [], [])

    monkeypatch.setattr(motion, "whiten", whitened)
    monkeypatch.setattr(motion, "pair_peaks", lambda starts, *_: starts)
    monkeypatch.setattr(motion, "_speed", lambda start, _: speed_at(start))
    return motion.probe(surveys, [Clock()] * 5, 10.0 * np.arange(1, 7), BETWEEN_MICS), tries


def test_three_microphones_settle_that_sounds_stand_still(monkeypatch):
    found, tries = probed(monkeypatch, lambda _: 0.0)
    assert found == ([], True) and tries == [3] * 6


def test_among_still_sounds_only_the_excerpt_that_may_move_is_heard_again(monkeypatch):
    _, tries = probed(monkeypatch, lambda start: float(start == 30))
    assert tries == [3] * 6 + [4] * 5  # That one, and then its four neighbours.


@pytest.mark.parametrize(("seconds", "walks"), [(0.5, False), (3, True)])
def test_one_moving_excerpt_needs_a_moving_neighbour(monkeypatch, seconds, walks):
    found, _ = probed(monkeypatch, lambda start: float(abs(start - 30) < seconds))
    assert bool(found.times) == walks
