import csv
from dataclasses import replace

import numpy as np
import pytest

import micmap
from micmap import Recording
from micmap.formats.tables import read_positions
from micmap.geometry import distances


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
