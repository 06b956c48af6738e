"""Sounds above the usual band or in a narrow one, and headers that mislead."""

import numpy as np
import pytest
from rendered import error_mm, rendered, with_device

import micmap
from micmap import InputError, Recording
from micmap.audio.band import find_band
from micmap.audio.delays.first_break import first_breaks

DELAYS = np.random.default_rng(4).uniform(0, 0.012, (4, 5))
STARTS = 0.4 + 0.6 * np.arange(4)


def sweep(low, high, seconds, rate):
    times = np.arange(round(seconds * rate)) / rate
    phase = 2 * np.pi * times * (low + (high - low) * times / seconds / 2)
    return np.sin(phase) * np.hanning(len(times))


def heard(call, rate, noise=0.003):
    """Four calls at five microphones."""
    size = 3 * rate
    paths = np.exp(-2j * np.pi * np.fft.rfftfreq(size, 1 / rate) * (STARTS + DELAYS.T)[..., None])
    audio = 0.2 * np.fft.irfft(np.fft.rfft(call, size) * paths.sum(axis=1), size).T
    audio += noise * np.random.default_rng(0).normal(size=audio.shape)
    return Recording.from_samples(audio, rate, "array")


def worst(arrivals):
    assert arrivals.times.shape == DELAYS.shape
    return np.ptp(arrivals.times - DELAYS, axis=1).max()


def boxes(seconds, low, high):
    return [(start, start + seconds + 0.02, low, high) for start in STARTS]


@pytest.mark.parametrize(
    ("low", "high", "seconds", "rate"), [(7e3, 10e3, 0.15, 48000), (60e3, 40e3, 0.004, 192000)]
)
def test_the_band_is_found_and_named(low, high, seconds, rate):
    warnings = []
    recording = heard(sweep(low, high, seconds, rate), rate)
    assert worst(micmap.find_arrivals(recording, warn=warnings.append)) < 5e-6
    assert len(warnings) == 1 and "kHz" in warnings[0]


def test_a_given_band_picks_one_of_two_sounds():
    high = heard(sweep(9e3, 14e3, 0.02, 48000), 48000).read(0, 144000)
    low = np.roll(heard(sweep(300, 6e3, 0.02, 48000), 48000).read(0, 144000), 1, axis=1)
    both = Recording.from_samples(high + low, 48000, "array")
    assert worst(micmap.find_arrivals(both, band=(9000, 14000))) < 5e-6


@pytest.mark.parametrize("band", [(5000, 100), (9000, 12000), "high"])
def test_an_impossible_band_is_refused(band):
    with pytest.raises(InputError, match="band"):
        micmap.find_arrivals(rendered("claps").recordings, band=band)


def test_a_boxed_sweep_slips_no_cycle():
    recording = heard(sweep(55e3, 42e3, 0.006, 192000), 192000)
    assert worst(micmap.find_arrivals(recording, events=boxes(0.006, 40e3, 57e3))) < 3e-6


@pytest.mark.parametrize("width", [100, 300])
def test_a_narrow_box_gives_arrivals(width):
    recording = heard(sweep(2000, 2000 + width, 0.1, 16000), 16000)
    assert worst(micmap.find_arrivals(recording, events=boxes(0.1, 2000, 2000 + width))) < 6e-4


def test_a_trill_does_not_lock_onto_the_wrong_note():
    note = np.pad(sweep(3000, 6000, 0.012, 16000), (0, 390))
    recording = heard(np.tile(note, 10), 16000)
    assert worst(micmap.find_arrivals(recording, events=boxes(0.37, 3000, 6000))) < 2e-5


@pytest.mark.parametrize("device", [0, 3])
def test_a_wrong_rate_in_a_header_is_named_and_corrected(device):
    import soxr

    simulation = rendered("claps")
    recordings = list(simulation.recordings)
    own = recordings[device]
    samples = soxr.resample(own.read(0, own.frames), own.rate, 44100)
    recordings[device] = Recording.from_samples(samples, 48000, own.name)
    result = micmap.calibrate(recordings)
    (finding,) = (each for each in result.findings if each.severity == "warning")
    assert (finding.code, finding.subject) == ("rate-mislabelled", own.name)
    assert "44100" in finding.text and result.devices[device].rate == 44100
    assert error_mm(result, simulation) < 8


@pytest.mark.parametrize(("ceiling", "clipped"), [(np.inf, False), (1, True), (4, True)])
def test_floats_above_full_scale_are_clipped_only_if_their_tops_are_flat(ceiling, clipped):
    recordings = with_device(rendered("claps"), 1, lambda x: np.clip(60 * x, -ceiling, ceiling))
    warnings = []
    micmap.find_arrivals(recordings[:3], warn=warnings.append)
    assert any("clipped" in text for text in warnings) == clipped


def test_the_polarity_of_ultrasound_is_not_read_from_the_bass():
    rate = 192000
    once = heard(sweep(80e3, 15e3, 0.004, rate), rate, noise=0).read(0, 3 * rate)
    audio = np.tile(once * [1, 1, -1, 1, 1], (3, 1))
    audio += 0.003 * np.random.default_rng(0).normal(size=audio.shape)
    times = micmap.find_arrivals(Recording.from_samples(audio, rate, "array")).times
    assert np.ptp(times - np.tile(DELAYS, (3, 1)), axis=1).max() < 2e-6


def test_gusts_of_wind_do_not_hide_the_band():
    calls = heard(sweep(9e3, 14e3, 0.02, 48000), 48000).read(0, 144000)
    gust = np.pad(2 * sweep(50, 500, 0.2, 48000), (1000, 133400))[:, None]
    low, high = find_band([Recording.from_samples(calls + gust, 48000, "array")])
    assert 8e3 < low < high < 15e3


def test_a_louder_sound_below_the_chosen_band_is_no_first_break():
    times = np.arange(2400) / 48000
    call, other = (np.sin(2 * np.pi * hz * times) for hz in (10000, 2500))
    samples = call * (times > 0.03) + 10 * other * np.clip((times - 0.02) / 0.002, 0, 1)
    samples += np.random.default_rng(0).normal(0, 0.01, len(times))
    found = first_breaks([(samples, 48000)], 48000, (9000, 14000))
    assert found.times == pytest.approx(0.03, abs=3e-4)
