from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from rendered import error_mm, rendered

import micmap
from micmap.audio.devices import gather
from micmap.audio.front_end import measure
from micmap.findings import Finding
from micmap.geometry import procrustes
from micmap.pipeline import second_pass
from micmap.records import no_progress
from micmap.selfcal import solve

DOUBT = Finding("x", "weak", "", "A doubt.")


@cache
def beside_a_fan(seed=3):
    talker = {"sound": "speech", "emitter": "talker", "duration": 1.2, "count": 22}
    scene = {"sources": talker, "interferers": [{"sound": "fan", "level_db": -10}]}
    simulation = micmap.simulate(scene, seed=seed)
    measurement = measure(gather(simulation.recordings))
    return simulation, measurement, solve(measurement.arrivals)


def test_arrivals_that_noise_hid_are_recovered():
    simulation = micmap.simulate({"noise": {"snr_db": 0}}, seed=1)
    first = micmap.calibrate(micmap.find_arrivals(simulation.recordings))
    second = micmap.calibrate(simulation.recordings)
    assert second.used.sum() > first.used.sum()
    assert error_mm(second, simulation) < 8


def test_sentences_that_a_fan_drowned_are_found_where_they_were_spoken():
    simulation, measurement, first = beside_a_fan()
    second, steered = second_pass.second_pass(first, measurement, solve, no_progress)
    assert len(second.emission_times) == len(steered.events) > len(first.emission_times)
    assert (np.diff([event.start for event in steered.events]) > 0).all()
    assert error_mm(second, simulation) < 15
    truth, placed = simulation.truth, np.isfinite(second.emission_times)
    spoken = np.searchsorted(truth.emission_times - 0.2, second.emission_times[placed]) - 1
    to_truth = procrustes(second.mic_positions, truth.mic_positions)
    misses = to_truth.apply(second.source_positions[placed]) - truth.source_positions[spoken]
    assert np.mean(np.linalg.norm(misses, axis=1) < 0.3) > 0.85


def test_the_second_pass_lowers_the_error_beside_a_fan():
    errors = np.zeros(2)
    for simulation, measurement, first in (beside_a_fan(), beside_a_fan(4), beside_a_fan(5)):
        second, _ = second_pass.second_pass(first, measurement, solve, no_progress)
        errors += [error_mm(first, simulation), error_mm(second, simulation)]
    assert errors[1] < 0.95 * errors[0]


@pytest.mark.parametrize(
    ("usual", "first_mic", "verdict"),
    [(0.02, 0.02, "good"), (0.1, 0.1, "weak"), (0.02, 0.2, "weak")],
)
def test_a_new_search_settles_a_doubt_about_speech_if_it_is_precise(usual, first_mic, verdict):
    _, measurement, first = beside_a_fan()

    def with_that_std(arrivals):
        result = solve(arrivals)
        std = np.r_[first_mic, np.full(len(result.mic_std) - 1, usual)]
        covariances = result.mic_covariances * (std / result.mic_std)[:, None, None] ** 2
        return replace(result, mic_covariances=covariances)

    doubted = first.with_findings([DOUBT])
    second, _ = second_pass.second_pass(doubted, measurement, with_that_std, no_progress)
    assert second.verdict == verdict


def test_a_wrong_geometry_finds_no_peaks_to_confirm_it():
    simulation, measurement, first = beside_a_fan()
    mics, used = first.mic_positions.copy(), first.used.copy()
    mics[:2] += [[0.6, 0, -0.5], [0, -0.8, 0.4]]
    used[:, :2] = False
    wrong = replace(first, mic_positions=mics, used=used).with_findings([DOUBT])
    second, _ = second_pass.second_pass(wrong, measurement, solve, no_progress)
    assert error_mm(second, simulation) < 50


def test_guided_picks_of_impulses_cannot_raise_the_verdict():
    measurement = measure(gather(rendered("claps").recordings))
    first = solve(measurement.arrivals).with_findings([DOUBT])
    second, _ = second_pass.second_pass(first, measurement, solve, no_progress)
    assert (second.verdict, second.reasons) == ("weak", ["A doubt."])


def test_speech_keeps_its_own_drift_where_the_fit_has_none():
    measurement = measure(gather(rendered("speech").recordings))
    drifts, first = measurement.drifts_ppm, solve(measurement.arrivals)
    undrifted = replace(first, clock_drifts_ppm=0 * first.clock_drifts_ppm)
    second_pass.second_pass(undrifted, measurement, solve, no_progress)
    assert np.ptp(drifts) > 300 and measurement.reader.drifts_ppm == pytest.approx(drifts)


def test_a_sentence_that_few_microphones_agreed_on_is_sought_all_over_the_room():
    _, measurement, first = beside_a_fan()
    event = first.used.sum(axis=1).argmax()
    place, used, sources = (
        first.source_positions[event],
        first.used.copy(),
        first.source_positions.copy(),
    )
    used[event, 5:], sources[event] = False, place + 1
    lost = replace(first, used=used, source_positions=sources)
    _, steered = second_pass.second_pass(lost, measurement, solve, no_progress)
    sound, before = measurement.measured[event]
    (after,) = (row for each, row in steered.measured if each is sound)
    assert after is not before and np.nanmedian(np.abs(np.diff(after.times - before.times))) < 1e-4
