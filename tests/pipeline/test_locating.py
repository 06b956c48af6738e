from dataclasses import replace

import numpy as np
import pytest
from known_arrays import median_error, named_array, positions, timed_table
from rendered import calibrated, rendered

import micmap
from micmap import InputError
from micmap.formats.tables import read_positions
from micmap.geometry import distances, procrustes


@pytest.mark.parametrize("count", [1, 3])
def test_a_table_in_which_nothing_can_be_placed_gives_reasons(count):
    found = micmap.locate(np.zeros((5, count)), np.eye(count, 3))
    assert {each.code for each in found.findings} == {"too-few-arrivals"}


def test_a_calibrations_own_error_is_part_of_the_stated_uncertainty():
    """New sounds are timed far better than those of the calibration, whose error then rules."""
    scores, without, saved_without_factor = [], [], []
    for seed in range(4):
        mics, rng = named_array(10, seed), np.random.default_rng([seed, 1])
        table, _ = timed_table(rng, mics, 16, offsets := rng.uniform(0, 1, 10))
        noisy = replace(table, times=rng.normal(table.times, 5e-6))
        calibration = micmap.calibrate(noisy, drift="off")
        table, sources = timed_table(rng, mics, 30, offsets)
        sources = procrustes(mics.coordinates, calibration.mic_positions).apply(sources)
        for factor, kept in [
            (calibration.joint_factor, scores),
            (0 * calibration.joint_factor, without),
            (None, saved_without_factor),
        ]:
            found = micmap.locate(table, replace(calibration, joint_factor=factor))
            kept += [np.linalg.norm(found.positions - sources, axis=1) / found.position_std]
    rms = [np.sqrt(np.mean(np.square(each))) for each in (scores, without, saved_without_factor)]
    assert 0.6 < rms[0] < 1.2 and rms[1] > 1.5 * rms[0] and 0.4 < rms[2] < 1.2, rms


class Frame:
    """As much of a data frame as micmap looks at."""

    def __init__(self, values, index, columns):
        self.values, self.index, self.columns = values, index, columns

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values, dtype)


def test_labels_and_masks_of_tables_in_memory_count():
    mics = positions(rendered("claps"))
    table, sources = timed_table(np.random.default_rng(0), mics, 5, 0)
    backwards = Frame(mics.coordinates[::-1], mics.names[::-1], list("xyz"))
    found = micmap.locate(Frame(table.times, range(5), mics.names), backwards, shared_clock=True)
    assert median_error(found, sources) < 0.01
    masked = np.ma.masked_array(table.times + np.eye(5, 8), np.eye(5, 8))
    assert median_error(micmap.locate(masked, mics.coordinates), sources) < 0.01


@pytest.mark.parametrize(
    ("source", "mics", "cause"),
    [
        (np.zeros((0, 4)), np.eye(4, 3), "is empty"),
        ((np.zeros((9, 4)), 16000), np.eye(4, 3), "Recording.from_samples"),
        (np.zeros((1, 4)), {}, "x, y, z for every name"),
        (np.zeros((1, 2)), {"a": 1, "b": 2}, "x, y, z for every name"),
    ],
)
def test_bad_arguments_are_named(source, mics, cause):
    with pytest.raises(InputError, match=cause):
        micmap.locate(source, mics)


def test_one_multichannel_file_is_matched_by_channel_with_a_warning(tmp_path):
    simulation, calibration = rendered("claps"), calibrated("claps")
    micmap.sync(simulation.recordings, calibration, tmp_path / "all.wav")
    boxes = [(time, time + 0.1) for time in simulation.truth.emission_times[:2]]
    numbered = dict(reversed([(f"ch{k + 1}", p) for k, p in enumerate(calibration.mic_positions)]))
    for mics, pair in [(calibration, "all:8 is dev08"), (numbered, "all:8 is ch8")]:
        found = micmap.locate(tmp_path / "all.wav", mics, events=boxes)
        assert pair in found.warnings[0]
        assert median_error(found, calibration.source_positions[:2]) < 0.01
    with pytest.raises(InputError, match="has no position for all:1"):
        micmap.locate(tmp_path / "all.wav", dict(zip("abcdefgh", numbered.values(), strict=True)))


def test_names_that_do_not_match_are_listed():
    simulation = rendered("claps")
    table = calibrated("claps").arrivals
    others = replace(positions(simulation), names=list("abcdefgh"))
    with pytest.raises(InputError, match=r"no position for dev01, dev02.*it names a, b"):
        micmap.locate(table, others)
    partly = replace(others, names=[*table.mic_names[:7], "h"])
    assert sum("dev08" in text for text in micmap.locate(table, partly).warnings) == 1


def test_a_carried_signal_is_followed_and_summed_up(cli, tmp_path):
    scene = {
        "room": {"rt60": 0},
        "devices": {"count": 1, "channels": 6, "rate": 16000},
        "walks": [{"duration": 10, "emitter": "point"}],
    }
    micmap.simulate(scene, seed=0).save(made := tmp_path / "walk")
    done = cli("locate", made, "--mics", made / "truth/mics.csv", "-o", tmp_path, "--no-report")
    assert done.status == 0 and done.out.startswith("Walk 1, from") and len(done.out) < 300
    found, truth = micmap.load_locations(tmp_path), read_positions(made / "truth/sources.csv")
    assert np.nanmedian(distances(found.positions, truth.coordinates).min(axis=1)) < 0.05


@pytest.mark.parametrize("option", [{"band": (1, 2)}, {"signal": "a.wav"}, {"motion": "moving"}])
def test_options_for_audio_are_refused_with_a_table(option):
    with pytest.raises(InputError, match="need audio"):
        micmap.locate(np.zeros((1, 4)), np.eye(4, 3), **option)
