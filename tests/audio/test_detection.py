"""Each rule that finds sounds and groups their onsets."""

import numpy as np
import pytest
from rendered import hiss

from micmap import Recording
from micmap.audio.detect.association import associate
from micmap.audio.detect.fingerprints import SHIFTS, Comparison, relative_drifts
from micmap.audio.detect.onsets import PEAK
from micmap.audio.detect.pieces import Activity, find_pieces, joint_activity
from micmap.audio.stft import FRAME
from micmap.audio.survey import survey
from micmap.clocks import Clock

RATE = 16000


def test_a_distant_microphone_takes_part_with_its_faint_onset():
    rises = {1.0: 3, 1.004: 3, 1.008: 2, 1.02: 0.4}
    peaks = [np.array([(time, rise, 0, 1)], PEAK) for time, rise in rises.items()]
    (found,) = associate(peaks, 0.05)
    assert found.tolist() == list(rises)


def test_talk_without_a_pause_is_not_taken_for_noise():
    strength = np.abs(np.sin(20 * FRAME * np.arange(2000)))
    pieces = find_pieces(Activity(0.0, strength, 8), 0.03)
    assert sum(piece.end - piece.start for piece in pieces) > 15


def test_a_sound_that_only_one_device_was_on_for_is_not_sought():
    samples = hiss(6 * RATE)
    samples[[RATE, 5 * RATE]] = 0.5
    surveys = [survey(Recording.from_samples(x, RATE, "a")) for x in (samples, samples[3 * RATE :])]
    (piece,) = find_pieces(joint_activity(surveys, [Clock(), Clock(-3.0)]), 0.03)
    assert piece.start == pytest.approx(5, abs=0.1)


def test_pieces_from_other_places_do_not_drown_the_drift_that_a_few_show():
    rng = np.random.default_rng(0)
    alike, *unlike = rng.normal(0, 0.01, (200, 3, len(SHIFTS)))
    alike += 0.2 * np.exp(-(((SHIFTS - np.array([[-1e-4], [-2e-4], [-1e-4]])) / 4e-5) ** 2))
    comparisons = [Comparison(each, 1.0) for each in (alike, *unlike)]
    drifts = relative_drifts(comparisons, np.array([[0, 0, 1], [1, 2, 2]]), 3)
    assert drifts == pytest.approx([0, 100, 200], abs=10)
