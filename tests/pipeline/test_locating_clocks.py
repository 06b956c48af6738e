import numpy as np
import pytest
from known_arrays import median_error, positions, timed_table
from rendered import calibrated, changed, rendered

import micmap
from micmap import Arrivals, InputError, Positions
from micmap.geometry import procrustes


def error_in_frame_of(calibration, found, truth):
    motion = procrustes(truth.mic_positions, calibration.mic_positions)
    return median_error(found, motion.apply(truth.source_positions))


def test_clocks_come_from_a_calibration():
    simulation, calibration = rendered("phones"), calibrated("phones")
    found = micmap.locate(simulation.recordings, calibration)
    assert error_in_frame_of(calibration, found, simulation.truth) < 0.01
    assert found.emission_times == pytest.approx(simulation.truth.emission_times, abs=2e-3)
    assert not found.warnings


def test_clocks_are_fitted_to_the_events():
    simulation = rendered("claps")
    found = micmap.locate(simulation.recordings, positions(simulation))
    assert median_error(found, simulation.truth.source_positions) < 0.01
    assert "fitted" in found.warnings[0]


def test_a_calibration_outlives_its_clocks():
    simulation, calibration = rendered("claps"), calibrated("claps")
    recordings = [
        changed(each, lambda x, k=k: np.r_[x[: 1000 * k], x])
        for k, each in enumerate(simulation.recordings)
    ]
    found = micmap.locate(recordings, calibration)
    assert "restarted" in found.warnings[0]
    assert error_in_frame_of(calibration, found, simulation.truth) < 0.02


def test_a_table_is_matched_by_name_and_its_clocks_are_noticed():
    truth = rendered("claps").truth
    mics = dict(reversed(list(zip(truth.mic_names, truth.mic_positions, strict=True))))
    noise = 3e-6 * np.random.default_rng(0).normal(size=truth.arrival_times.shape)
    for offsets, warned in [(truth.clock_offsets, False), (0, True)]:
        table = Arrivals.from_times(truth.arrival_times - offsets + noise, truth.mic_names)
        found = micmap.locate(table, mics)
        assert median_error(found, truth.source_positions) < 0.01
        assert bool(found.warnings) == warned


def test_a_restart_within_milliseconds_is_noticed_in_the_arrivals():
    calibration, rng = calibrated("claps"), np.random.default_rng(0)
    mics = Positions(calibration.mic_names, calibration.mic_positions)
    for slips, restarted in [(0, False), (np.linspace(0, 0.004, 8), True)]:
        table, sources = timed_table(rng, mics, 15, calibration.clock_offsets + slips)
        found = micmap.locate(table, calibration)
        assert median_error(found, sources) < 0.03
        assert any("no longer hold" in text for text in found.warnings) == restarted


def test_the_error_of_fitted_clocks_is_part_of_the_stated_uncertainty():
    rng, mics = np.random.default_rng(0), positions(rendered("claps"))
    ratios, gains = [], []
    for _ in range(4):
        table, sources = timed_table(rng, mics, 10, offsets := rng.uniform(0, 1, 8))
        found = micmap.locate(table, mics)
        known = micmap.locate(table.times - offsets, mics, shared_clock=True)
        ratios.append(np.linalg.norm(found.positions - sources, axis=1) / found.position_std)
        gains.append(found.position_std / known.position_std)
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.4 and np.median(gains) > 1.1


def test_too_few_events_for_clocks_are_refused_or_warned_of():
    simulation = rendered("claps")
    boxes = [(time, time + 0.1) for time in simulation.truth.emission_times[:3]]
    with pytest.raises(InputError, match="no clocks could be fitted"):
        micmap.locate(simulation.recordings, positions(simulation), events=boxes)
    found = micmap.locate(simulation.truth.arrival_times[:3], positions(simulation))
    assert "assumed" in found.warnings[0] and "agree on no position" in found.warnings[1]


def test_sounds_from_two_places_give_no_clocks():
    rng, mics = np.random.default_rng(0), positions(rendered("claps"))
    table, sources = timed_table(rng, mics, 2, 0)
    repeated = rng.normal(np.tile(table.times, (6, 1)), 2e-6)
    found = micmap.locate(repeated, mics)
    assert "assumed" in found.warnings[0] and median_error(found, np.tile(sources, (6, 1))) < 0.01
