from functools import cache

import numpy as np
import pytest
from rendered import changed

import micmap
from micmap.audio.align.background import background_drifts
from micmap.audio.detect.pieces import joint_activity
from micmap.audio.devices import gather


@cache
def claps_beside(fan_db):
    fans = [] if fan_db is None else [{"sound": "fan", "level_db": fan_db}]
    devices = {"count": 9, "drift_ppm": {"min": -80, "max": 80}, "rate": [16000, 22050]}
    scene = {"devices": devices, "interferers": fans, "sources": {"sound": "hand clap"}}
    return micmap.simulate(scene, seed=2)


def drifts(recordings):
    devices = gather(recordings)
    found = background_drifts(devices, joint_activity(devices.surveys, devices.clocks), 0.03)
    return None if found is None else found + [clock.drift_ppm for clock in devices.clocks]


@pytest.mark.parametrize("fan_db", [-10, -20])
def test_a_fan_shows_the_drifts(fan_db):
    simulation = claps_beside(fan_db)
    assert np.ptp(simulation.truth.clock_drifts_ppm) > 50
    assert drifts(simulation.recordings) == pytest.approx(
        simulation.truth.clock_drifts_ppm, abs=0.5
    )


def test_a_quiet_room_shows_none():
    assert drifts(claps_beside(None).recordings) is None


def test_a_device_whose_pauses_are_digital_silence_shows_none():
    recordings = list(claps_beside(-20).recordings)
    recordings[3] = changed(recordings[3], lambda x: x * (np.abs(x) > np.abs(x).max() / 50))
    assert drifts(recordings) is None


def test_dropped_samples_are_not_taken_for_drift():
    simulation = claps_beside(-10)
    recordings = list(simulation.recordings)
    recordings[2] = changed(recordings[2], lambda x: np.delete(x, len(x) // 2 + np.arange(64), 0))
    assert drifts(recordings) == pytest.approx(simulation.truth.clock_drifts_ppm, abs=0.5)


def test_a_calibration_takes_them_and_says_so():
    simulation = claps_beside(-20)
    result = micmap.calibrate(simulation.recordings)
    assert "drift-measured" in [finding.code for finding in result.findings]
    assert not result.diagnostics["drift_fitted"]
    assert result.clock_drifts_ppm == pytest.approx(simulation.truth.clock_drifts_ppm, abs=0.5)
