"""Telling a walk from sounds that stand still, and following it beside them."""

import numpy as np
import pytest
from walk_scenes import heard_with, swinging

from micmap.audio.moving import front_end, guided
from micmap.audio.moving.delays import Delays
from micmap.audio.moving.motion import walk_numbers
from micmap.audio.moving.pairs import BETWEEN_MICS
from micmap.audio.moving.whitening import Whitened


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
