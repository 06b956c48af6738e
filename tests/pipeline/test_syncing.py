import numpy as np
import pytest
import soundfile
from rendered import calibrated, changed, rendered, with_device

import micmap
from micmap import InputError
from micmap.geometry import aligned_errors


def test_the_file_calibrates_to_the_same_geometry_on_one_clock(tmp_path):
    first = calibrated("phones")
    done = micmap.sync(rendered("phones").recordings, first, tmp_path / "all.wav", rate=16000)
    assert done.mic_names == first.mic_names
    assert soundfile.info(tmp_path / "all.wav").channels == 11

    second = micmap.calibrate(tmp_path / "all.wav", shared_clock=True)
    assert second.verdict == "good" and not second.diagnostics["inverted_microphones"]
    assert aligned_errors(second.mic_positions, first.mic_positions).mean() < 0.002
    assert second.emission_times == pytest.approx(first.emission_times, abs=2e-3)


def test_a_device_without_a_position_is_left_out(tmp_path):
    recordings = with_device(rendered("claps"), 2, lambda x: 0 * x)
    done = micmap.sync(recordings, micmap.calibrate(recordings), tmp_path / "all.wav")
    assert "dev03" not in done.mic_names and "dev03" in done.warnings[0]
    samples, rate = soundfile.read(tmp_path / "all.wav")
    reference = recordings[0].read(0, 100000)[:, 0]
    assert rate == 16000 and np.abs(samples[:100000, 0] - reference).max() < 1e-4


def test_recordings_from_another_start_are_refused(tmp_path):
    recordings = rendered("claps").recordings
    restarted = [changed(each, lambda x, k=k: x[3000 * k :]) for k, each in enumerate(recordings)]
    with pytest.raises(InputError, match="not the recordings"):
        micmap.sync(restarted, calibrated("claps"), tmp_path / "all.wav")
    assert not list(tmp_path.iterdir())


def test_clocks_that_could_not_be_checked_get_a_warning(tmp_path):
    pair = rendered("claps").recordings[:2]
    longer = [changed(each, lambda x: np.pad(x, ((0, 80 * 16000), (0, 0)))) for each in pair]
    done = micmap.sync(longer, calibrated("claps"), tmp_path / "all.wav", rate=2000)
    assert "not the calibrated files" in done.warnings[1] and "grows outside" in done.warnings[2]
