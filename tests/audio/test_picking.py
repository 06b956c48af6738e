import numpy as np
import pytest

from micmap.audio.delays.correlation import Spectra
from micmap.audio.delays.direct_path import pick_direct_path, pick_near
from micmap.audio.delays.probing import probe
from micmap.audio.delays.whitening import Piece, weight_onsets
from micmap.audio.detect.fingerprints import SHIFTS, Comparison
from micmap.records import Event

RATE, SIZE = 16000, 8000
FREQUENCIES = np.fft.rfftfreq(SIZE, 1 / RATE)


def heard(paths, noise=0.05, seed=0, band=(0, 7000)):
    """Spectra of one burst, which reaches each microphone by its (delay, gain) paths."""
    rng = np.random.default_rng(seed)
    burst = (
        np.fft.rfft(np.pad(rng.normal(size=3000), (2000, 3000)))
        * (band[0] < FREQUENCIES)
        * (band[1] > FREQUENCIES)
    )
    responses = [sum(g * np.exp(-2j * np.pi * FREQUENCIES * d) for d, g in mic) for mic in paths]
    signals = np.fft.irfft(burst * np.array(responses)) + noise * rng.normal(
        size=(len(paths), SIZE)
    )
    piece = Piece(Event(0, SIZE / RATE), RATE, signals.astype(np.float32), np.zeros(len(paths)))
    return Spectra.of([piece], 0.05)


def spread(found, delays):
    return np.ptp(found - delays) * RATE


@pytest.mark.parametrize("count", [2, 3, 8, 24])
def test_delays_are_found_between_samples(count):
    delays = np.random.default_rng(count).uniform(-0.015, 0.015, count)
    assert spread(pick_direct_path(heard([[(d, 1)] for d in delays])).delays, delays) < 0.05


def test_the_direct_path_beats_a_stronger_echo():
    delays = np.linspace(-0.01, 0.012, 8)
    paths = [[(d, 1)] for d in delays]
    paths[3].append((delays[3] + 0.003, 1.4))
    paths[5].append((delays[5] + 0.011, 1.3))
    assert spread(pick_direct_path(heard(paths)).delays, delays) < 0.1


def test_a_microphone_that_heard_nothing_is_rated_unclear():
    clarity = pick_direct_path(heard([[(0.001 * k, k != 2)] for k in range(6)])).clarity
    assert clarity[2] < 5 and np.delete(clarity, 2).min() > 15


def test_guidance_recovers_a_direct_path_too_faint_to_stand_alone():
    delays = np.linspace(-0.01, 0.012, 8)
    paths = [[(d, 1)] for d in delays]
    paths[3] = [(delays[3], 0.3), (delays[3] + 0.004, 1)]
    spectra = heard(paths)
    assert spread(pick_direct_path(spectra).delays, delays) > 60
    guess = delays + 3e-5 * (np.arange(8) == 3)
    assert spread(pick_near(spectra, guess, np.ones(8), 1e-4).delays, delays) < 0.1


def test_probes_show_polarity_and_size():
    rng = np.random.default_rng(1)
    signs = np.array([1, 1, -1, 1, 1, 1, -1, 1])
    layouts = [zip(rng.uniform(-0.02, 0.02, 8), signs, strict=True) for _ in range(6)]
    polarities, max_delay = probe([heard([[path] for path in layout]) for layout in layouts])
    assert (polarities == signs).all()
    assert 0.05 < max_delay < 0.09


def test_a_narrow_band_shows_no_polarity():
    layouts = np.random.default_rng(1).uniform(-0.02, 0.02, (6, 8))
    events = [heard([[(d, 1)] for d in layout], band=(3900, 4100)) for layout in layouts]
    assert (probe(events)[0] == 1).all()


def test_weighting_keeps_the_onset_and_drops_the_tail_and_masked_bands():
    times = np.arange(SIZE) / RATE - 0.1
    decay = np.random.default_rng(0).normal(size=SIZE) * (times > 0) * np.exp(-times / 0.05)
    bands = np.arange(129)[None] < 64
    weighted = weight_onsets(decay[None].astype(np.float32), np.full((1, 129), 1e-6), bands)[0]
    energy = weighted**2
    assert energy[1600:1900].sum() > 5 * energy[2400:2700].sum()
    spectrum = np.abs(np.fft.rfft(weighted, SIZE)) ** 2
    assert spectrum[FREQUENCIES > 4200].sum() < 1e-4 * spectrum.sum()


def test_the_cycle_before_a_narrow_bands_peak_is_no_direct_path():
    delays = np.linspace(-0.01, 0.012, 8)
    paths = [[(d, 1)] for d in delays]
    assert spread(pick_direct_path(heard(paths, noise=1, band=(2500, 4500))).delays, delays) < 0.5


def test_the_bass_counts_for_less():
    noise = np.random.default_rng(0).normal(size=(1, 10 * SIZE)).astype(np.float32)
    weighted = weight_onsets(noise, np.zeros((1, 129)), np.ones((1, 129), bool))[0]
    bass, *_, treble = np.array_split(np.abs(np.fft.rfft(weighted)) ** 2, 16)
    assert bass.mean() < 0.4 * treble.mean()


def test_pieces_that_share_only_a_steady_noise_are_from_two_places():
    def alike(share):
        similarity = np.random.default_rng(0).normal(0, 0.003, (20, len(SHIFTS)))
        similarity[:, len(SHIFTS) // 2] += share
        return Comparison(similarity, 1.0).same_spot(np.zeros(20))

    assert alike(0.1) and not alike(0.015)


def test_a_peak_that_is_nearly_as_good_is_the_second_choice():
    paths = [[(0.001 * k, 1)] for k in range(8)]
    paths[3] = [(0.003, 1), (0.007, 1.3)]
    runners_up = pick_direct_path(heard(paths)).runners_up
    assert runners_up[3] == pytest.approx(0.004, abs=1e-4)
    assert np.isnan(np.delete(runners_up, 3)).all()


def test_a_deaf_microphone_does_not_widen_the_search():
    layouts = np.random.default_rng(1).uniform(-0.005, 0.005, (6, 8))
    events = [heard([[(d, k != 2)] for k, d in enumerate(layouts[s])], seed=s) for s in range(6)]
    assert probe(events)[1] == 0.05


def test_a_few_sounds_settle_no_polarity():
    events = [heard([[(0.001 * k, 1 - 2 * (k == 2))] for k in range(8)], seed=s) for s in range(5)]
    assert probe(events)[0][2] == -1 and (probe(events[:2])[0] == 1).all()
