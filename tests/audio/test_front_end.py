import numpy as np
import pytest
from rendered import between, changed, hiss, path_errors, rendered, true_clocks, with_device

import micmap
from micmap import InputError, Recording
from micmap.audio import detect_events, front_end, measure_arrivals
from micmap.audio.delays import reader
from micmap.audio.detect import pieces as detection
from micmap.audio.devices import gather
from micmap.clocks import Clock
from micmap.records import Event


def marked(simulation, length):
    return [Event(time, time + length) for time in simulation.truth.emission_times]


@pytest.mark.parametrize("scene", ["claps", "speech"])
def test_each_sound_is_one_event(scene):
    simulation = rendered(scene)
    events = detect_events(simulation.recordings, true_clocks(simulation))
    assert [event.start for event in events] == pytest.approx(
        simulation.truth.emission_times, abs=0.3
    )


@pytest.mark.parametrize(
    "scene",
    [
        {"sources": {"count": 10, "sound": ["clap", "speech"], "duration": 1.5}},
        {"sources": {"count": 10}, "noise": {"snr_db": 6}},
        {"sources": {"count": 10}, "noise": {"snr_db": np.inf}, "room": {"rt60": 0}},
        {"sources": {"count": 10, "pause": between(0.25, 0.4)}},
        {
            "sources": {"count": 10, "pause": between(1, 2)},
            "room": {"size": [35, 22, 9], "rt60": 1.6},
        },
    ],
    ids=["mixture", "noise", "no noise", "quick", "hall"],
)
def test_arrivals_need_no_settings(scene):
    simulation = micmap.simulate(scene | {"devices": {"count": 8}}, seed=3)
    arrivals = micmap.find_arrivals(simulation.recordings)
    assert len(arrivals.times) == 10
    assert np.mean(np.abs(path_errors(arrivals, simulation)) < 0.01) > 0.9


def test_a_clap_is_dated_by_its_onset():
    simulation = rendered("claps")
    arrivals = micmap.find_arrivals(simulation.recordings)
    assert np.abs(arrivals.times - simulation.truth.arrival_times).max() < 1e-3


def test_the_direct_path_picker_is_wrong_far_less_often_than_plain_gcc_phat():
    simulation = rendered("speech")
    wrong = {}
    for picker in front_end.PICKERS:
        arrivals = measure_arrivals(
            simulation.recordings, true_clocks(simulation), marked(simulation, 2), picker=picker
        )
        wrong[picker] = np.mean(~(np.abs(path_errors(arrivals, simulation)) < 0.03))
    assert wrong["direct-path"] < 0.04 < 0.12 < wrong["gcc-phat"] < 0.8


def test_speech_shows_the_drift_before_any_geometry():
    simulation = rendered("speech")
    measurement = front_end.measure(gather(simulation.recordings))
    assert measurement.reader.drifts_ppm == pytest.approx(simulation.truth.clock_drifts_ppm, abs=12)


def test_an_event_that_some_devices_missed_is_still_used():
    simulation = rendered("claps")
    recordings = list(simulation.recordings)
    for k in (1, 4):
        start = int(16000 * (simulation.truth.arrival_times[7, k] - 0.1))
        quiet = hiss(8000, recordings[k].read(0, 2000).std(), k)
        recordings[k] = changed(recordings[k], lambda x: np.r_[x[:start], quiet, x[start + 8000 :]])  # noqa: B023
    arrivals = micmap.find_arrivals(recordings)
    assert np.flatnonzero(np.isnan(arrivals.times[7])).tolist() == [1, 4]
    assert np.nanmax(np.abs(path_errors(arrivals, simulation)[7])) < 0.01


def test_a_knock_on_one_device_is_no_event():
    simulation = rendered("claps")
    times = simulation.truth.arrival_times[:, 2]
    gap = np.diff(times).argmax()
    start = int(16000 * (times[gap] + times[gap + 1]) / 2)

    def knock(samples):
        samples[start : start + 300] += hiss(300, 0.3)
        return samples

    assert len(micmap.find_arrivals(with_device(simulation, 2, knock)).times) == len(times)


def test_very_many_events_are_thinned_out_evenly(monkeypatch):
    monkeypatch.setattr(front_end, "MOST_EVENTS", 5)
    monkeypatch.setattr(
        detection.bursts, "__defaults__", (0.2, 4)
    )  # Each of these quick claps is a burst.
    simulation = rendered("claps")
    times = micmap.find_arrivals(simulation.recordings).times[:, 0]
    chosen = np.abs(times[:, None] - simulation.truth.arrival_times[:, 0]).argmin(axis=1)
    assert (chosen // 4).tolist() == [0, 1, 2, 3, 4]


def test_the_result_does_not_depend_on_what_fits_in_memory(monkeypatch):
    recordings = rendered("speech").recordings[:4]
    cached = micmap.find_arrivals(recordings)
    monkeypatch.setattr(reader, "CACHE_BYTES", 0)
    np.testing.assert_array_equal(micmap.find_arrivals(recordings).times, cached.times)


def test_a_silent_channel_is_named_and_keeps_an_empty_column():
    samples = [each.read(0, 10 * 16000) for each in rendered("claps").recordings[:1]] * 3
    box = Recording.from_samples(np.hstack(samples) * [1, 0, 0.5], 16000, "box")
    warnings = []
    arrivals = micmap.find_arrivals(box, warn=warnings.append)
    assert np.isnan(arrivals.times).all(axis=0).tolist() == [False, True, False]
    assert warnings == ["box:2: the channel is silent; left out"]


@pytest.mark.parametrize(
    ("channels", "hours", "cause"), [(129, 0.1, "128 microphones"), (2, 6.5, "6.5 hours")]
)
def test_sizes_beyond_the_limits_are_refused_before_reading(channels, hours, cause):
    def fetch(start, stop):
        pytest.fail("the audio was read")

    names = [f"big:{k + 1}" for k in range(channels)]
    with pytest.raises(InputError, match=f"big: .*{cause}"):
        micmap.find_arrivals(Recording("big", 48000, int(hours * 3600 * 48000), names, fetch))


@pytest.mark.parametrize("frames", [1, 200, 300, 700, 5000, 64000])
def test_noise_of_any_length_is_refused_with_a_cause(frames):
    box = Recording.from_samples(hiss(4 * max(frames, 4)).reshape(-1, 4), 16000, "box")
    with pytest.raises(InputError, match=r"silent|no sound"):
        micmap.find_arrivals(box)
    phones = [Recording.from_samples(hiss(frames, seed=k), 16000, f"p{k}") for k in range(3)]
    with pytest.raises(InputError, match=r"silent|shares no sounds"):
        micmap.find_arrivals(phones)


def test_a_box_holds_its_sound_against_a_louder_one_crossing_a_wide_array():
    mics = [[x, y, 2.0] for x in (5, 105, 205) for y in (5, 105)]
    sources = {"positions": [[20, 20, 5], [190, 90, 5]], "pause": 0.3, "level_db": [0, 10]}
    simulation = micmap.simulate(
        {
            "room": {"size": [210, 110, 10], "rt60": 0},
            "microphones": {"positions": mics},
            "devices": {"offset": 0},
            "sources": sources,
        }
    )
    truth = simulation.truth
    boxes = [Event(first - 0.02, first + 0.06) for first in truth.arrival_times.min(axis=1)]
    devices = gather(simulation.recordings, clocks=true_clocks(simulation))
    arrivals = front_end.measure(devices, events=boxes, max_delay=0.66).arrivals
    assert np.abs(arrivals.times - truth.arrival_times).max() < 1e-3


def test_a_filter_that_rings_before_a_noiseless_click_misleads_no_pick():
    scene = {"devices": {"count": 6}, "sources": {"count": 6}, "noise": {"snr_db": np.inf}}
    simulation = micmap.simulate(scene | {"room": {"rt60": 0.2}}, seed=3)
    recordings = [
        changed(each, lambda x, lead=150 + 40 * k: x + 3e-3 * np.roll(x, -lead, axis=0))
        for k, each in enumerate(simulation.recordings)
    ]
    assert np.abs(path_errors(micmap.find_arrivals(recordings), simulation)).max() < 0.01


def test_a_fan_takes_no_sentence_away():
    sources = {"count": 6, "sound": "speech", "duration": 2, "emitter": "talker"}
    scene = {"sources": sources, "interferers": [{"sound": "fan", "level_db": -12}]}
    simulation = micmap.simulate(scene | {"devices": {"count": 6}}, seed=4)
    arrivals = micmap.find_arrivals(simulation.recordings)
    assert len(arrivals.times) == 6
    assert np.mean(np.abs(path_errors(arrivals, simulation)) < 0.05) > 0.8


def test_a_first_break_overrules_a_correlation_that_took_an_echo():
    simulation = rendered("claps")
    recordings = with_device(simulation, 3, lambda x: 0.3 * x + np.roll(x, 40, axis=0))
    arrivals = micmap.find_arrivals(recordings)
    assert np.median(np.abs(path_errors(arrivals, simulation)[:, 3])) < 0.05
    assert np.nanmedian((arrivals.alternatives - arrivals.times)[:, 3]) == pytest.approx(
        0.0025, abs=2e-4
    )


def test_a_piece_is_read_again_once_its_drift_is_known():
    fine = np.random.default_rng(0).normal(size=(16000, 1))
    tones = np.fft.irfft(np.fft.rfft(fine, axis=0)[:6000], 16 * 16000, axis=0)[:, 0]
    recordings = [
        Recording.from_samples(
            np.interp(np.arange(16000) * 16 / speed, np.arange(len(tones)), tones), 16000, name
        )
        for name, speed in [("a", 1), ("b", 1.0004)]
    ]
    heard = reader.Reader(gather(recordings, clocks={"a": Clock(), "b": Clock()}))

    def peak():
        spectra = heard.spectra([heard.piece(Event(0.1, 0.9))], 0.01)
        return spectra.between(np.array([0]), np.array([1])).max()

    smeared = peak()
    heard.learn_drifts(np.array([0, 400.0]))
    assert peak() > 2 * smeared
