import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from micmap.audio import gcc_phat

RATE = 16000
FREQUENCIES = np.fft.rfftfreq(RATE, 1 / RATE)


def noise(delay, low=0, high=RATE, seed=0):
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=RATE))
    spectrum *= (low <= FREQUENCIES) & (high > FREQUENCIES)
    return np.fft.irfft(spectrum * np.exp(-2j * np.pi * FREQUENCIES * delay))


@settings(max_examples=25)
@given(st.floats(-0.03, 0.03))
def test_a_delay_is_found_to_a_fiftieth_of_a_sample(delay):
    found = gcc_phat(np.array([noise(0), noise(delay)]), RATE, 0.04)
    assert found == pytest.approx([0, delay], abs=0.02 / RATE)


def test_the_band_chooses_between_two_sources():
    first = noise(0, high=5000) + noise(0, low=5000, seed=1)
    second = noise(0.004, high=5000) + noise(-0.007, low=5000, seed=1)
    signals = np.array([first, second])
    assert gcc_phat(signals, RATE, 0.02)[1] == pytest.approx(0.004, abs=1e-5)
    assert gcc_phat(signals, RATE, 0.02, (5200, 8000))[1] == pytest.approx(-0.007, abs=1e-5)


def test_silence_has_no_delay():
    assert np.isnan(gcc_phat(np.array([noise(0), np.zeros(RATE)]), RATE, 0.02)[1])
