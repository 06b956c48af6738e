import numpy as np
import pytest
from walk_scenes import played

from micmap import Recording
from micmap.audio.band import Band
from micmap.audio.devices import Devices, survey_devices
from micmap.audio.moving import spectrograms
from micmap.audio.moving.delays import Delays
from micmap.audio.moving.doppler import STEP, Search, block_spectra, correlate
from micmap.audio.moving.front_end import hear_signal
from micmap.audio.moving.motion import excerpt_starts, mostly_steady, walk_numbers
from micmap.audio.moving.pairs import BETWEEN_MICS, narrowed
from micmap.audio.moving.playback import find_playback, own_signal_in
from micmap.audio.moving.signal import patter
from micmap.audio.moving.tracks import Peaks, find_peaks, follow_earliest
from micmap.audio.moving.whitening import Whitened
from micmap.clocks import Clock

RATE = 16000


def recording(samples, name="a"):
    return Recording.from_samples(samples, RATE, name)


def test_a_delay_and_its_rate_are_found_through_doppler():
    signal, search = patter(2, RATE), Search(320, 1.9)
    times = np.arange(len(signal)) / RATE
    heard = np.interp(
        times - 0.002 - times * 1.5 / 343,
        np.arange(3 * len(signal)) / (3 * RATE),
        patter(2, 3 * RATE),
    )
    points = np.arange(1, 9)
    pair = block_spectra(signal, points, search, False), block_spectra(heard, points, search, True)
    peaks = find_peaks(correlate(*pair, search), search, earliest=False)
    wanted = 343 * 0.002 + 1.5 * (points + 0.5) * STEP
    np.testing.assert_allclose(343 * peaks.delays[:, 0], wanted, atol=0.03)
    np.testing.assert_allclose(343 * peaks.rates[:, 0], 1.5, atol=0.2)


def test_the_track_keeps_to_the_direct_sound_and_drops_the_echo_in_a_shadow():
    direct = 0.5 / 343 * STEP * np.arange(60)
    delays = np.stack([direct, direct + 0.004], axis=1)[None]
    power = np.tile([40.0, 200.0], (1, 60, 1))
    power[0, 25:40, 0] = 0
    found = follow_earliest(Peaks(delays, np.full_like(delays, 0.5 / 343), power)).delays[0]
    np.testing.assert_allclose(found, np.where(power[0, :, 0] > 0, direct, np.nan))


def test_a_faint_ghost_before_a_very_strong_peak_is_not_followed():
    direct = 0.5 / 343 * STEP * np.arange(60)
    delays = np.stack([direct - 0.001, direct], axis=1)[None]
    power = np.tile([50.0, 1000.0], (1, 60, 1))
    found = follow_earliest(Peaks(delays, np.full_like(delays, 0.5 / 343), power)).delays[0]
    np.testing.assert_allclose(found, direct)


def test_the_played_part_and_its_pause_are_found():
    surveys = survey_devices(played().recordings)[0]
    playback = find_playback(surveys, own_signal_in(surveys), drifting=True)
    first, second = playback.stretches
    assert second.lag - first.lag == pytest.approx(2, abs=0.04)
    offsets = np.array([clock.offset for clock in playback.clocks])
    np.testing.assert_allclose(offsets - offsets[0], played().truth.clock_offsets, atol=0.04)


def test_other_sounds_are_not_taken_for_the_signal():
    rng = np.random.default_rng(0)
    rattle = rng.normal(size=20 * RATE) * np.repeat(rng.random(500) < 0.4, 640)
    assert own_signal_in(survey_devices([recording(rattle)])[0]) is None


def test_a_loop_is_aligned_by_its_beginning_and_end():
    rng = np.random.default_rng(0)
    sound = np.pad(np.tile(rng.normal(size=int(0.83 * RATE)), 14), 3 * RATE)
    skips = [0, 0.35, 1.9, 1.27]
    heard = [sound[int(skip * RATE) :] for skip in skips]
    heard = [recording(each + 0.03 * rng.normal(size=len(each))) for each in heard]
    clocks = spectrograms.align([*heard, recording(rng.normal(size=10 * RATE))])
    np.testing.assert_allclose([-clock.offset for clock in clocks[:4]], skips, atol=0.02)
    assert clocks[4] is None


def test_drift_is_found_in_long_recordings():
    rows = np.random.default_rng(0).normal(size=(9, 20000)).astype(np.float32)
    rows[0] = 0
    fast = rows[:, (np.arange(20000) / (1 + 300e-6)).round().astype(int)]
    assert spectrograms.clock_at(fast, rows, 3, True).drift_ppm == pytest.approx(300, abs=60)


def test_quick_sweeps_serve_as_a_signal():
    time = np.arange(800) / RATE
    sweep = np.sin(2 * np.pi * (500 + 65000 * time) * time) * np.hanning(800) ** 0.2
    signal = np.tile(np.pad(sweep, (0, 1700)), 30)
    rng = np.random.default_rng(0)
    heard = [np.pad(signal, (RATE + late, RATE)) for late in (0, 3000)]
    heard = [recording(x + 0.003 * rng.normal(size=len(x)), f"d{len(x)}") for x in heard]
    walk = hear_signal(survey_devices(heard)[0], recording(signal))
    apart = np.diff([clock.offset for clock in walk.heard.clocks]) + np.diff(walk.first.delays)
    assert np.isfinite(apart).mean() > 0.8
    np.testing.assert_allclose(apart[np.isfinite(apart)], 3000 / RATE, atol=2e-5)


def test_claps_are_not_probed_for_motion():
    assert not len(excerpt_starts(0, 40, np.arange(0.5, 40, 1.1)))
    assert len(excerpt_starts(0, 40, np.arange(0.1, 40, 0.2))) >= 5


def test_hits_from_fixed_places_are_no_walk():
    rng, times = np.random.default_rng(0), np.arange(0, 30, 0.4)
    hits = rng.normal(0, 0.3 / 343, (5, 8))[rng.integers(0, 5, len(times))]
    walk = np.sin(0.3 * times[:, None] + np.arange(8)) * 2 / 343
    assert (walk_numbers(Delays(times, hits, np.ones_like(hits)), sure=False) == -1).all()
    assert (walk_numbers(Delays(times, walk, np.ones_like(hits)), sure=False) == 0).all()


def test_a_walk_lasts_as_long_as_its_sound_though_it_begins_slowly():
    times = np.arange(0, 30, 0.4)
    delays = np.sin(0.3 * np.maximum(times, 10)[:, None] + np.arange(8)) * 2 / 343
    assert (walk_numbers(Delays(times, delays, np.ones_like(delays)), sure=False) == 0).all()


def test_a_walk_is_heard_in_the_chosen_band_alone():
    surveys = survey_devices(played().recordings[:2], band=Band(2000, 5000))[0]
    walk = hear_signal(surveys, own_signal_in(survey_devices(played().recordings)[0]))
    power = np.abs(np.fft.rfft(walk.heard.samples[0])) ** 2
    hertz = np.linspace(0, RATE / 2, len(power))
    assert power[(hertz > 1900) & (hertz < 5100)].sum() > 0.98 * power.sum()
    assert np.isfinite(walk.first.delays).mean() > 0.8


def test_the_sounds_inside_a_walk_are_not_measured_as_still_ones():
    surveys = survey_devices(played().recordings[:2])[0]
    walk = hear_signal(surveys, own_signal_in(surveys))
    beside = walk.passed_over(Devices(surveys, [Clock()] * 2, []))
    assert len(beside.surveys[1].peaks[0]) < len(surveys[1].peaks[0]) / 5


@pytest.mark.parametrize("speed", [0.35, 0.9])
def test_only_the_speeds_that_a_walker_reaches_are_searched(speed):
    times, fine = np.arange(4 * RATE) / RATE, patter(4, 3 * RATE)
    slopes = np.array([-1, 0, 1, 0.5])[:, None] * speed / 343
    samples = np.interp(times - slopes * (times - 2), np.arange(len(fine)) / (3 * RATE), fine)
    heard = Whitened(samples, [], list("abcd"))
    assert 1.9 * speed < narrowed(heard, np.arange(20), BETWEEN_MICS).speed < 4 * speed


def test_a_walker_whose_delays_jitter_is_no_fan():
    rng, times = np.random.default_rng(0), np.arange(0, 30, 0.4)
    walk = (np.sin(0.15 * times[:, None] + np.arange(8)) + rng.normal(0, 0.08, (75, 8))) / 343
    fan = np.where(times[:, None] < 20, rng.normal(0, 0.003 / 343, walk.shape), walk)
    assert not mostly_steady(Delays(times, walk, np.ones_like(walk)))
    assert mostly_steady(Delays(times, fan, np.ones_like(walk)))
