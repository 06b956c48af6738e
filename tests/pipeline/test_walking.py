from dataclasses import replace

import numpy as np
import pytest
import soundfile
from walk_scenes import codes, path_errors, played, scene

import micmap
from micmap import InputError, Recording
from micmap.audio.devices import survey_devices
from micmap.audio.moving import front_end, playback
from micmap.audio.moving.motion import Motion
from micmap.cli import main
from micmap.clocks import Clock
from micmap.findings import Finding
from micmap.geometry import aligned_errors, procrustes
from micmap.selfcal.path import verdict


def noise(name, seconds=12):
    return Recording.from_samples(
        np.random.default_rng(0).normal(0, 0.01, seconds * 16000), 16000, name
    )


@pytest.fixture(scope="module")
def calibration():
    """One device is inverted, and another lay in the next room."""
    first, *others = played().recordings
    inverted = replace(first, fetch=lambda start, stop: -first.fetch(start, stop))
    return micmap.calibrate([inverted, *others, noise("next-door")])


def test_the_signal_gives_microphones_clocks_and_path(calibration):
    truth, mics = played().truth, calibration.mic_positions[:5]
    assert calibration.verdict == "good"
    assert aligned_errors(mics, truth.mic_positions).max() < 0.01
    np.testing.assert_allclose(calibration.clock_offsets[:5], truth.clock_offsets, atol=5e-5)
    np.testing.assert_allclose(calibration.clock_drifts_ppm[:5], truth.clock_drifts_ppm, atol=2)
    path = procrustes(mics, truth.mic_positions).apply(calibration.source_positions)
    assert np.median(path_errors(calibration.emission_times, path, truth)) < 0.015
    assert np.bincount(calibration.walks).tolist() == pytest.approx(
        [90, 65], abs=5
    )  # Then the chime.


def test_faulty_devices_are_named(calibration):
    assert calibration.inverted_mics == ["dev01"]
    assert [f.subject for f in calibration.findings if f.code == "signal-not-heard"] == [
        "next-door"
    ]
    assert np.isnan(calibration.mic_positions[5]).all()


def test_locate_follows_the_path_with_a_calibration(calibration):
    found, truth = (
        micmap.locate([*played().recordings, noise("next-door")], calibration),
        played().truth,
    )
    path = procrustes(calibration.mic_positions[:5], truth.mic_positions).apply(found.positions)
    errors = path_errors(found.emission_times, path, truth)
    assert np.nanmedian(errors) < 0.015
    assert np.mean(errors < 2 * found.position_std) > 0.85


def test_arrivals_of_a_walk_are_rows_of_its_path():
    said = []
    table, truth = micmap.find_arrivals(played().recordings, warn=said.append), played().truth
    assert any("moment of its path" in text for text in said)
    wanted = np.interp(table.times[:, 0], *truth.arrival_times[:, :2].T)
    assert np.nanmedian(np.abs(table.times[:, 1] - wanted)) < 2e-5


def test_what_cannot_work_gets_one_line():
    recordings = played().recordings
    with pytest.raises(InputError, match=r"song: no device .* heard this sound"):
        micmap.calibrate(recordings, signal=noise("song"))
    with pytest.raises(InputError, match="only dev01, dev02, dev03 heard the walk"):
        micmap.calibrate(recordings[:3])
    with pytest.raises(InputError, match="leave out --motion still"):
        micmap.calibrate(recordings, signal=noise("song"), motion="still")


def test_carried_noise_and_clicks_are_taken_together():
    made = scene(8, {"sound": "noise", "duration": 18}, sources={"count": 6, "sound": "clap"})
    result = micmap.calibrate(made.recordings)
    assert aligned_errors(result.mic_positions, made.truth.mic_positions).mean() < 0.015
    assert np.isfinite(result.source_positions[result.walks < 0, 0]).sum() >= 4
    assert np.isfinite(result.source_positions[result.walks == 0, 0]).sum() > 150
    assert "walk-flat" not in codes(result)


def test_a_fan_is_named():
    fan = scene(5, {"sound": "noise", "duration": 10, "speed": 0})
    with pytest.raises(InputError, match="steady and never moves"):
        micmap.calibrate(fan.recordings)


def test_the_command_writes_the_signal(tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["signal", "--seconds", "10", "-o", str(tmp_path / "walk.wav")])
    assert not stop.value.code
    samples, rate = soundfile.read(tmp_path / "walk.wav")
    np.testing.assert_allclose(samples, micmap.walk_signal(10, rate), atol=1e-4)
    assert "micmap calibrate" in capsys.readouterr().out


def test_a_walk_that_the_excerpts_miss_is_not_taken_for_a_fan(monkeypatch):
    monkeypatch.setattr(front_end, "probe", lambda *_: Motion([], steady=True))
    made = scene(6, {"sound": "noise", "duration": 8})
    assert len(micmap.find_arrivals(made.recordings).times) >= 8 / 0.4


def test_still_sounds_are_tried_when_no_path_fits(monkeypatch):
    made = scene(8, {"sound": "noise", "duration": 6}, sources={"count": 16, "sound": "clap"})
    monkeypatch.setattr(verdict, "failure", lambda _: [Finding("no-path", "failed", "", "No.")])
    result = micmap.calibrate(made.recordings)
    assert result.verdict != "failed" and result.walks is None
    assert aligned_errors(result.mic_positions, made.truth.mic_positions).mean() < 0.02


def test_hand_claps_beside_a_walk_are_judged_by_their_own_scatter():
    made = scene(8, {"sound": "noise", "duration": 18}, sources={"count": 6, "sound": "hand clap"})
    result = micmap.calibrate(made.recordings)
    assert result.used[result.walks < 0].mean() > 0.9 and (result.walks < 0).sum() == 6
    assert aligned_errors(result.mic_positions, made.truth.mic_positions).mean() < 0.015


def test_a_stranger_that_matched_the_signal_by_chance_is_still_left_out(monkeypatch):
    def by_chance(*arguments):
        found = playback.find_playback(*arguments)
        return found._replace(clocks=[clock or Clock() for clock in found.clocks])

    monkeypatch.setattr(front_end, "find_playback", by_chance)
    surveys = survey_devices([*played().recordings[:2], noise("next-door")])[0]
    walk = front_end.hear_signal(surveys, playback.own_signal_in(surveys))
    assert [each.subject for each in walk.findings] == ["next-door"]


def test_a_few_sounds_from_still_places_are_not_taken_for_a_fan(monkeypatch):
    monkeypatch.setattr(front_end, "probe", lambda *_: Motion([], steady=True))
    with pytest.raises(InputError, match="too few events"):
        micmap.calibrate(micmap.simulate({"sources": {"count": 4}}).recordings)
