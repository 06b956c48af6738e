import numpy as np
import pytest
import soundfile
from rendered import SCENES, between, changed, hiss, rendered, true_clocks, with_device

import micmap
from micmap.audio import Clock, align_devices
from micmap.audio.align import envelopes
from micmap.audio.stft import FRAME

COARSE = 0.03  # s


def worst_error(clocks, truth, at=10.0):
    return max(abs(clock.reading(at) - truth[name].reading(at)) for name, clock in clocks.items())


@pytest.mark.parametrize("scene", ["claps", "speech"])
def test_offsets_are_found_without_false_jumps(scene):
    clocks = align_devices(rendered(scene).recordings)
    assert len(clocks) == 8 and worst_error(clocks, true_clocks(rendered(scene))) < COARSE
    assert not any(clock.jumps for clock in clocks.values())


def test_a_device_may_start_minutes_early():
    simulation = rendered("claps")
    recordings = with_device(simulation, 3, lambda x: np.r_[hiss(150 * 16000, x[:2000].std()), x])
    expected = true_clocks(simulation)["dev04"].offset + 150
    assert align_devices(recordings)["dev04"].reading(160) - 160 == pytest.approx(
        expected, abs=COARSE
    )


def test_evenly_spaced_claps_are_told_apart_by_their_waveforms():
    simulation = micmap.simulate({"devices": {"count": 4}, "sources": {"pause": 0.6}}, seed=2)
    # With one device cut at the end and one at the start, the fullest overlap is wrong.
    recordings = with_device(simulation, 0, lambda x: x[: -5 * 16000])
    recordings[1] = changed(recordings[1], lambda x: x[5 * 16000 :])
    truth = true_clocks(simulation)
    truth["dev02"] = Clock(truth["dev02"].offset - 5)
    clocks = align_devices(recordings)
    assert len(clocks) == 4 and worst_error(clocks, truth) < COARSE


def test_identical_even_chirps_are_aligned_by_the_first_and_the_last(tmp_path):
    times = np.arange(4000) / 16000
    soundfile.write(tmp_path / "chirp.wav", 0.5 * np.sin(2 * np.pi * 14000 * times**2), 16000)
    sources = {"sound": str(tmp_path / "chirp.wav"), "pause": 0.75, "level_db": 0}
    simulation = micmap.simulate({"devices": {"count": 8}, "sources": sources}, seed=1)
    clocks = align_devices(simulation.recordings)
    assert len(clocks) == 8 and worst_error(clocks, true_clocks(simulation)) < COARSE


@pytest.mark.parametrize("stranger", [0, 5])
def test_a_device_from_another_room_is_left_out(stranger):
    recordings = list(rendered("claps").recordings)
    busier = SCENES["claps"] | {"sources": {"count": 30, "pause": between(0.3, 1.2)}}
    recordings[stranger] = micmap.simulate(busier, seed=9).recordings[stranger]
    clocks = align_devices(recordings)
    assert list(clocks) == [f"dev{k + 1:02d}" for k in range(8) if k != stranger]
    assert next(iter(clocks.values())) == Clock()


def test_speech_in_a_hall_is_aligned_although_paths_differ_by_30_m():
    simulation = micmap.simulate(
        {
            "room": {"size": [35, 22, 9], "rt60": 1.5},
            "devices": {"count": 6},
            "sources": {"count": 12, "sound": "speech", "duration": 2},
        }
    )
    clocks = align_devices(simulation.recordings)
    assert len(clocks) == 6 and worst_error(clocks, true_clocks(simulation)) < 0.08
    assert not any(clock.jumps for clock in clocks.values())


def test_lost_samples_are_followed():
    clocks = align_devices(rendered("phones").recordings)
    truth = true_clocks(rendered("phones"))["dev04"]
    late = clocks["dev04"].reading([15, 32]) - truth.reading([15, 32])
    assert late == pytest.approx([0, -0.25], abs=COARSE)


def test_an_hour_of_drift_is_followed():
    rng = np.random.default_rng(0)
    times, truth = np.cumsum(rng.uniform(0.7, 3.0, 1900)), Clock(73.2, -350.0)

    def onsets(clock):
        values = np.zeros((round(3700 / FRAME), 8), np.float32)
        values[(clock.reading(times + rng.uniform(0, 0.02, len(times))) / FRAME).astype(int)] = 4
        return values

    pairing = envelopes.Pairing.of(onsets(Clock()), onsets(truth), 0.048)
    found = pairing.follow(pairing.candidates[0])
    assert not found.jumps
    assert np.abs(found.reading(times) - truth.reading(times)).max() < COARSE


def test_devices_that_never_met_are_joined_through_a_third():
    simulation = micmap.simulate({"devices": {"count": 4, "offset": 0}, "sources": {"count": 60}})
    seconds = [(0, 35), (20, 45), (36, 55), (45, 62)]
    recordings = [
        changed(each, lambda x, cut=cut: x[16000 * cut[0] : 16000 * cut[1]])
        for each, cut in zip(simulation.recordings, seconds, strict=True)
    ]
    offsets = [clock.offset for clock in align_devices(recordings).values()]
    assert offsets == pytest.approx([0, -20, -36, -45], abs=COARSE)


def test_claps_across_a_field_are_aligned_without_false_jumps():
    scene = {"room": {"size": [120, 100, 3], "rt60": 0}, "sources": {"pause": between(1, 2)}}
    simulation = micmap.simulate(scene | {"devices": {"count": 6}}, seed=2)
    clocks = align_devices(simulation.recordings)
    assert len(clocks) == 6 and worst_error(clocks, true_clocks(simulation)) < 0.25
    assert not any(clock.jumps for clock in clocks.values())


def test_faint_speech_is_aligned_by_its_waveforms():
    scene = {"sources": {"count": 10, "sound": "speech"}, "noise": {"snr_db": 3}}
    simulation = micmap.simulate(scene | {"devices": {"count": 5}, "room": {"rt60": 0.8}}, seed=1)
    clocks = align_devices(simulation.recordings)
    assert len(clocks) == 5 and worst_error(clocks, true_clocks(simulation)) < COARSE


def test_a_machine_s_even_clicks_are_aligned_by_their_waveforms():
    sources = {"count": 30, "pause": 0.5, "level_db": 0}
    simulation = micmap.simulate({"devices": {"count": 5}, "sources": sources}, seed=2)
    recordings = [
        changed(each, lambda x, k=k: x[8000 * (4 + k) : 8000 * (24 + k)])
        for k, each in enumerate(simulation.recordings)
    ]
    offsets = [clock.offset for clock in align_devices(recordings).values()]
    assert offsets == pytest.approx(simulation.truth.clock_offsets - np.arange(5) / 2, abs=COARSE)


def test_several_loud_strangers_do_not_hide_the_group():
    own = [changed(each, lambda x: x[: 12 * 16000]) for each in rendered("claps").recordings[:3]]
    strangers = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        knocks = np.repeat(rng.random(600) < 0.08, 320)[:, None]
        samples = hiss(len(knocks), 1e-4, seed) + knocks * hiss(len(knocks), 0.2, seed + 9)
        strangers.append(micmap.Recording.from_samples(samples, 16000, f"stranger{seed}"))
    assert list(align_devices([*strangers, *own])) == ["dev01", "dev02", "dev03"]
