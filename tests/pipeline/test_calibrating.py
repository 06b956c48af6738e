import numpy as np
import pytest
from rendered import calibrated, changed, error_mm, hiss, rendered, with_device

import micmap
from micmap import InputError


@pytest.mark.parametrize("scene", ["claps", "speech", "phones"])
def test_geometry_and_clocks_from_audio(scene):
    result, truth = calibrated(scene), rendered(scene).truth
    assert result.verdict == "good" and result.mic_names == truth.mic_names
    assert error_mm(result, rendered(scene)) < 8
    assert 0.3 < error_mm(result, rendered(scene)) / (1e3 * result.mic_std.mean()) < 2.5
    late = np.abs(result.clock_offsets - truth.clock_offsets)
    assert late.mean() < 5e-5 and (late <= 4 * result.clock_offset_std).all()
    assert result.clock_drifts_ppm == pytest.approx(truth.clock_drifts_ppm, abs=3)


def test_dropped_samples_and_inverted_polarity_are_reported():
    result = calibrated("phones")
    ((device, time, size),) = result.clock_jumps
    assert (device, time, size) == (
        "dev04",
        pytest.approx(24, abs=1),
        pytest.approx(-0.25, abs=3e-5),
    )
    assert result.diagnostics["inverted_microphones"] == ["dev02"]
    assert sorted(text.partition(":")[0] for text in result.warnings) == ["dev02", "dev04"]


def test_one_multichannel_file():
    simulation = micmap.simulate({"devices": {"count": 1, "channels": 8}}, seed=4)
    result = micmap.calibrate(simulation.recordings)
    assert result.verdict == "good" and error_mm(result, simulation) < 5
    assert not result.clock_offsets.any()


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[: len(x) * 2 // 3],
        lambda x: np.clip(20 * x, -1, 1),
        lambda x: x + 0.2 + 0.1 * np.sin(2 * np.pi * 50 / 16000 * np.arange(len(x)))[:, None],
    ],
    ids=["stops early", "clips", "hums"],
)
def test_a_poor_device_is_still_placed(change):
    result = micmap.calibrate(with_device(rendered("claps"), 4, change))
    assert np.isfinite(result.mic_positions).all() and error_mm(result, rendered("claps")) < 8


@pytest.mark.parametrize(
    ("change", "cause"), [(lambda x: 0 * x, "silent"), (lambda x: hiss(len(x)), "shares no sounds")]
)
def test_a_useless_first_device_is_named_once_and_the_next_is_the_reference(change, cause):
    result = micmap.calibrate(with_device(rendered("claps"), 0, change))
    (warning,) = result.warnings
    assert warning.startswith("dev01") and cause in warning
    assert np.isnan(result.mic_positions[:, 0]).tolist() == [True] + [False] * 7
    assert result.clock_offsets[1] == 0 and error_mm(result, rendered("claps")) < 10


@pytest.mark.parametrize("moved", [True, False])
def test_a_lapse_is_named_and_a_contradiction_is_never_good(moved):
    simulation = micmap.simulate({"devices": {"count": 11, "offset": 0}, "sources": {"count": 28}})
    *recordings, elsewhere = simulation.recordings
    cut = int(16000 * (simulation.truth.emission_times[19] - 0.2))
    rest = elsewhere.read(cut, elsewhere.frames)
    rest = rest if moved else hiss(len(rest), 1e-4)
    recordings[2] = changed(recordings[2], lambda x: np.r_[x[:cut], rest])
    result = micmap.calibrate(recordings)
    assert result.verdict == ("weak" if moved else "good")
    said = result.reasons if moved else result.warnings
    assert any(
        text.startswith("dev03") and f"from {cut / 16000 + 0.2:.0f} s" in text for text in said
    )


def test_given_events_replace_detection_and_keep_their_order():
    simulation = rendered("claps")
    times = simulation.truth.emission_times[::-1][:18]
    result = micmap.calibrate(simulation.recordings, events=[(t, t + 0.05) for t in times])
    assert result.emission_times == pytest.approx(times, abs=2e-3)
    assert error_mm(result, simulation) < 8


def test_anchors_and_distances_may_be_plain_python():
    truth = rendered("claps").truth
    anchors = {name.upper(): truth.mic_positions[k] for k, name in enumerate(truth.mic_names[:4])}
    tape = float(np.linalg.norm(truth.mic_positions[5] - truth.mic_positions[6]))
    table = calibrated("claps").arrivals
    result = micmap.calibrate(table, anchors=anchors, distances=[("dev06", "dev07", tape)])
    assert np.abs(result.mic_positions - truth.mic_positions).max() < 0.02


def test_a_wrong_assumption_is_never_good_and_is_questioned():
    result = micmap.calibrate(calibrated("claps").arrivals, planar=True)
    assert result.verdict != "good" and "leave out --planar" in result.reasons[-1]


def test_the_same_input_gives_the_same_result():
    again = micmap.calibrate(rendered("speech").recordings)
    np.testing.assert_array_equal(again.mic_positions, calibrated("speech").mic_positions)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "best"}, "method must be one of auto"),
        ({"drift": True}, "drift must be one of"),
        ({"picker": "x"}, "picker must be one of"),
        ({"seed": -1}, "seed must be"),
        ({"temperature": 293}, "temperature must be"),
        ({"temperature": 20, "speed_of_sound": 343}, "not both"),
        ({"events": [(2, 1)]}, "events: give rows"),
        ({"events": [(500, 501)]}, "nothing is heard in any event"),
        ({"anchors": [1, 2, 3]}, "anchors: give a file"),
        ({"distances": [(1, 2)]}, "distances: give a file"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        micmap.calibrate(rendered("claps").recordings, **options)


def test_too_little_is_refused():
    recordings = rendered("claps").recordings
    with pytest.raises(InputError, match="too few microphones"):
        micmap.calibrate(recordings[:1])
    with pytest.raises(InputError, match=r"the recordings: .*microphones"):
        micmap.calibrate(recordings[:3])
    with pytest.raises(InputError, match=r"the recordings: .*events"):
        micmap.calibrate([changed(each, lambda x: x[: 4 * 16000]) for each in recordings])
    with pytest.raises(InputError, match="name of its own"):
        micmap.calibrate([*recordings, recordings[0]])
