"""Choosing the direct sound of a walker among side lobes, echoes and other sounds."""

from dataclasses import replace

import numpy as np
import pytest
from walk_scenes import heard_with, scene, swinging

from micmap import Recording
from micmap.audio.band import USUAL_BAND
from micmap.audio.devices import survey_devices
from micmap.audio.moving import front_end, guided
from micmap.audio.moving.delays import Delays, from_signal
from micmap.audio.moving.doppler import STEP, Search, block_spectra, correlate
from micmap.audio.moving.pairs import BETWEEN_MICS, from_pairs
from micmap.audio.moving.signal import patter
from micmap.audio.moving.tracks import find_peaks
from micmap.audio.moving.whitening import Whitened, whiten
from micmap.clocks import Clock
from micmap.records import no_progress

RATE, POINTS = 16000, np.arange(1, 24)


def five(samples):
    return Whitened(samples, [], list("abcde"))


def hiss(level, seconds=5):
    return np.random.default_rng(9).normal(0, level, (5, seconds * RATE))


def share_right(found):
    return np.mean(np.abs(np.diff(found.delays - swinging(found.times), axis=1)) < 2e-4)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_the_skirts_of_a_strong_peak_are_no_earlier_sound(noise):
    signal, search, times = patter(5, RATE), Search(320, 1.9), np.arange(5 * RATE) / RATE
    fine = np.arange(15 * RATE) / (3 * RATE)
    heard = np.interp(times - times / 343, fine, patter(5, 3 * RATE)) + hiss(noise)[0]
    pair = block_spectra(signal, POINTS, search, False), block_spectra(heard, POINTS, search, True)
    first = find_peaks(correlate(*pair, search), search, earliest=True).delays[:, 0]
    assert np.mean(np.abs(343 * first - (POINTS + 0.5) * STEP) < 0.04) > 0.9


def test_a_louder_echo_yields_to_the_direct_sound():
    samples = heard_with(swinging, 0, 5)
    samples[2] += 1.3 * heard_with(lambda times: swinging(times) + 0.003, 0, 5)[2]
    assert share_right(from_pairs(five(samples + hiss(1)), POINTS)) > 0.9


def test_a_sound_that_two_neighbours_share_does_not_outvote_the_walker():
    samples = heard_with(swinging, 0, 5) + hiss(0.5)
    samples[:2] += 2 * heard_with(swinging, 1, 5)[0]
    assert share_right(from_pairs(five(samples), POINTS)) > 0.9


def test_a_burst_that_all_hear_through_their_own_echoes_gives_no_delays():
    rng = np.random.default_rng(0)
    bursts = hiss(1) * (np.arange(5 * RATE) % 3200 // 100 == 16)
    found = from_pairs(five(10 * bursts + rng.normal(size=bursts.shape)), POINTS)
    assert np.isfinite(found.delays).mean() < 0.1


def test_a_faint_walker_is_followed_although_the_pairs_delays_are_rounded():
    assert share_right(from_pairs(five(heard_with(swinging, 0, 5) + hiss(3)), POINTS)) > 0.54


def test_syllables_between_the_points_that_are_tried_first_are_found():
    talking = np.arange(5 * RATE) // 3200 % 2
    heard = five(heard_with(swinging, 0, 5) * talking + hiss(1))
    found = front_end._first_delays(heard, np.arange(24), BETWEEN_MICS, True, no_progress)
    assert np.isfinite(found.delays).all(axis=1).sum() >= 10


def test_onsets_that_locked_onto_another_bar_are_overruled_by_the_waveform():
    made = scene(5, {"sound": "noise", "duration": 6})
    clocks = [Clock(offset) for offset in made.truth.clock_offsets]
    clocks[3] = replace(clocks[3], offset=clocks[3].offset + 0.5)
    walk = front_end.hear_motion(survey_devices(made.recordings)[0], clocks, sure=True)
    assert np.isfinite(walk.first.delays[:, 3]).mean() > 0.5


def test_a_sound_that_is_weaker_than_its_path_explains_counts_for_little():
    paths = np.where(np.arange(60)[:, None] < 20, 3.0, 1.0) * np.ones(2)
    clarity = np.where(np.arange(60)[:, None] < 20, 45.0, 100.0) * np.ones(2)
    clarity[45:, 1] = 45
    weights = Delays(np.arange(60.0), 0 * paths, clarity).weights(paths)
    assert weights[:15].min() > 0.8 and weights[50:, 1].max() < 0.1


def test_near_microphones_count_for_more_in_the_beam():
    paths = np.tile([0.5, 0.5, 6, 6, 6], (40, 1))
    heard = five(heard_with(swinging, 0, 5) / paths[:1].T + hiss(3))
    times, live = guided.STEP * np.arange(5, 45), np.ones(5, bool)
    told, untold = (
        guided.along_path(heard, None, times, swinging, each, live)[0].clarity[:, 0].mean()
        for each in (paths, 0 * paths + 1)
    )
    assert told > 1.2 * untold


def test_whitening_favours_an_onset_over_its_reverberation():
    times = np.arange(3 * RATE) / RATE - 1
    decay = hiss(0.3, 3)[0] * (times > 0) * np.exp(-np.abs(times) / 0.06) + hiss(1e-6, 3)[1]
    (white,) = whiten([Recording.from_samples(decay, RATE, "a")], [Clock()], 3, USUAL_BAND).samples
    onset, tail = (white[(at < times) & (times < at + 0.03)].std() for at in (0, 0.3))
    assert onset > 2 * tail


def test_a_loudspeaker_that_smears_its_sound_costs_little_clarity():
    signal, times = heard_with(lambda t: 0 * t[:, None], 0, 5), guided.STEP * np.arange(5, 45)

    def clarity(smear):
        spectra = np.fft.rfft(heard_with(swinging, 0, 5))
        spectra *= np.exp(1j * smear * np.linspace(-1, 1, spectra.shape[1]) ** 2)
        heard = five(np.fft.irfft(spectra) + hiss(3))
        paths, live = np.ones((40, 5)), np.ones(5, bool)
        return guided.along_path(heard, signal[0], times, swinging, paths, live)[0].clarity.mean()

    assert clarity(6) > 0.85 * clarity(0)


def test_a_sweep_in_noise_gives_all_microphones_the_same_moment():
    time = np.arange(400) / RATE
    sweep = np.sin(2 * np.pi * (500 + 130000 * time) * time) * np.hanning(400) ** 0.2
    signal = np.tile(np.pad(sweep, (0, 2800)), 25)
    found = from_signal(five(signal + hiss(0.5)), signal, POINTS, 0 * POINTS)
    assert np.mean(np.abs(found.delays) < 2e-5) > 0.9
