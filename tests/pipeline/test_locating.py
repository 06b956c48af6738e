import csv
from dataclasses import replace

import numpy as np
import pytest
from rendered import calibrated, changed, rendered

import micmap
from micmap import Arrivals, InputError, Positions, Recording
from micmap.formats.tables import read_positions
from micmap.geometry import distances, procrustes


def positions(simulation):
    return Positions(simulation.truth.mic_names, simulation.truth.mic_positions)


def median_error(found, sources):
    return np.median(np.linalg.norm(found.positions - sources, axis=1))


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


def timed_table(rng, mics, events, offsets):
    sources = rng.uniform(0, [7, 5, 2.8], (events, 3))
    times = distances(sources, mics.coordinates) / 343 + offsets + np.arange(events)[:, None]
    return Arrivals.from_times(rng.normal(times, 2e-6), mics.names), sources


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


def warned(found):
    return [(each.code, each.subject) for each in found.findings if each.severity == "warning"]


def named_array(count=8, seed=0):
    points = np.random.default_rng(seed).uniform(0, [7, 5, 2.8], (count, 3))
    return Positions([f"dev{k + 1:02d}" for k in range(count)], points)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(("move", "said"), [(0.03, "3 cm"), (1.5, "1.5 m"), (12.0, "12.0 m")])
def test_a_wrong_station_is_named_with_its_error(move, said, robust):
    mics = named_array()
    table, _ = timed_table(np.random.default_rng(1), mics, 15, 0)
    assert not warned(micmap.locate(table, mics, robust=robust, shared_clock=True))
    moved = replace(mics, coordinates=mics.coordinates + move * np.eye(8, 3, -7))
    found = micmap.locate(table, moved, robust=robust, shared_clock=True)
    assert warned(found) == [("wrong-station", "dev08")] and said in found.warnings[0]


def test_a_wrong_station_is_named_among_five_which_leave_nothing_to_reject():
    mics = named_array(5)
    table, _ = timed_table(np.random.default_rng(1), mics, 30, 0)
    moved = replace(mics, coordinates=mics.coordinates + 0.05 * np.eye(5, 3, -4))
    assert [name for _, name in warned(micmap.locate(table, moved, shared_clock=True))] == ["dev05"]


def test_a_wrong_station_with_a_clock_of_its_own_is_placed_by_the_sounds():
    mics, rng = named_array(), np.random.default_rng(1)
    table, sources = timed_table(rng, mics, 20, rng.uniform(0, 1, 8))
    found = micmap.locate(table, replace(mics, coordinates=mics.coordinates + np.eye(8, 3, -7)))
    assert ("wrong-station", "dev08") in warned(found) and median_error(found, sources) < 0.01


def test_two_stations_with_each_others_names_are_both_named():
    mics = named_array(10)
    table, _ = timed_table(np.random.default_rng(1), mics, 15, 0)
    swapped = replace(mics, coordinates=mics.coordinates[[1, 0, *range(2, 10)]])
    found = micmap.locate(table, swapped, shared_clock=True)
    assert warned(found) == [("wrong-station", "dev01"), ("wrong-station", "dev02")]


def test_a_late_clock_is_not_taken_for_a_wrong_position():
    table, _ = timed_table(np.random.default_rng(1), named_array(), 15, np.eye(8)[2] * 0.003)
    found = micmap.locate(table, named_array(), shared_clock=True)
    assert warned(found) == [("station-disagrees", "dev03")]


@pytest.mark.parametrize(
    ("unit", "size", "events", "offsets"),
    [
        ("feet", 0.3048, 1, 0),
        ("millimetres", 1e-3, 15, 0),
        ("inches", 0.0254, 20, np.arange(8) / 9),
    ],
)
def test_the_positions_unit_is_noticed_from_the_delays(unit, size, events, offsets):
    mics = named_array()
    table, sources = timed_table(np.random.default_rng(1), mics, events, offsets)
    given = replace(mics, coordinates=mics.coordinates / size)
    found = micmap.locate(table, given, shared_clock=not np.any(offsets))
    assert found.findings[0].code == "positions-unit" and unit in found.warnings[0]
    assert median_error(found, sources) < 0.01


def test_the_positions_unit_is_noticed_from_audio():
    simulation = rendered("claps")
    in_feet = replace(positions(simulation), coordinates=simulation.truth.mic_positions / 0.3048)
    found = micmap.locate(simulation.recordings, in_feet)
    assert [code for code, _ in warned(found)] == ["positions-unit", "clocks-fitted"]
    assert median_error(found, simulation.truth.source_positions) < 0.01


def test_short_delays_from_straight_above_a_flat_array_are_no_sign_of_feet():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        mics, sources = (
            rng.uniform(0, [1, 1, 0], (8, 3)),
            rng.uniform([-5, -5, 50], [5, 5, 60], (6, 3)),
        )
        found = micmap.locate(rng.normal(distances(sources, mics) / 343, 1e-5), mics)
        assert (found.mic_positions == mics).all()


@pytest.mark.parametrize("count", [1, 3])
def test_a_table_in_which_nothing_can_be_placed_gives_reasons(count):
    found = micmap.locate(np.zeros((5, count)), np.eye(count, 3))
    assert {each.code for each in found.findings} == {"too-few-arrivals"}


def test_the_speed_of_sound_in_water_is_not_taken_for_feet():
    mics = named_array()
    table, _ = timed_table(np.random.default_rng(1), mics, 15, 0)
    found = micmap.locate(table.times * 343 / 1480, mics.coordinates)
    assert [code for code, _ in warned(found)] == ["arrivals-disagree"]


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


def test_boxes_separate_two_songs_at_once_among_recorders_100_m_apart():
    rng, rate = np.random.default_rng(0), 24000
    mics = np.array([[100.0 * x, 100.0 * y] for x in range(3) for y in range(3)]) + 5e6
    birds = np.array([[60.0, 45.0], [130.0, 170.0]]) + 5e6
    boxes = [(1.0, 1.5, 2000, 4000), (1.0, 1.5, 8000, 10500)]
    frequencies = np.fft.rfftfreq(4 * rate, 1 / rate)
    audio = 0.004 * rng.normal(size=(9, 4 * rate))
    for paths, (_, _, low, high) in zip(distances(birds, mics), boxes, strict=True):
        trill = np.sin(np.linspace(0, 5 * np.pi, rate // 2)) ** 4 * rng.normal(size=rate // 2)
        song = np.fft.rfft(trill, 4 * rate) * (frequencies > low) * (frequencies < high)
        delays = 1 + (paths - paths.min())[:, None] / 343
        audio += (
            np.fft.irfft(song * np.exp(-2j * np.pi * frequencies * delays))
            * 50
            / paths[:, None] ** 1.5
        )
    recordings = [Recording.from_samples(x, rate, f"r{k}") for k, x in enumerate(audio)]
    found = micmap.locate(recordings, mics, events=boxes, shared_clock=True)
    assert np.abs(found.positions - birds).max() < 0.3


def test_measured_birdsong_agrees_with_locar(public_data):
    """The data and the estimates are the locaR authors'."""
    folder = public_data / "locar"
    with (folder / "locar-estimates.csv").open(newline="") as file:
        songs = [row for row in csv.DictReader(file) if row["Species"] == "REVI"]
    boxes = [[float(song[key]) for key in ("From", "To", "F_Low", "F_High")] for song in songs]
    found = micmap.locate(
        folder, folder / "stations.csv", events=boxes, shared_clock=True, temperature=15
    )
    theirs = np.array([[song["Easting"], song["Northing"]] for song in songs], float)
    assert np.median(np.linalg.norm(found.positions[:, :2] - theirs, axis=1)) < 1.5


@pytest.mark.parametrize(("unit", "size"), [("metres", 1), ("feet", 0.3048), ("centimetres", 0.01)])
def test_recorded_gunshots_are_placed_whatever_the_sensors_unit(public_data, unit, size):
    """ShotSpotter's live-fire tests: three shots, heard across 700 m of a city."""
    folder = public_data / "gunshots"
    sensors = read_positions(folder / "test109.csv", keep_2d=True)
    given = replace(sensors, coordinates=sensors.coordinates / size)
    found = micmap.locate(folder / "test109.flac", given, temperature=-3.9)
    errors = np.linalg.norm(found.positions - [-2157.5, -3695.75], axis=1)
    assert len(errors) == 3 and (errors < np.minimum(15, 2 * found.position_std)).all()
    assert [unit in text for text in found.warnings] == [True] * (size != 1)


def test_a_recorded_shot_is_not_paired_with_the_next_one_at_a_far_sensor(public_data):
    folder = public_data / "gunshots"
    with (folder / "truth.csv").open(newline="") as file:
        (row,) = (row for row in csv.DictReader(file) if row["test"] == "test025")
    air = float(row["temperature"])
    found = micmap.locate(folder / "test025.flac", folder / "test025.csv", temperature=air)
    assert np.linalg.norm(found.positions - [float(row["x"]), float(row["y"])], axis=1).max() < 15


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
