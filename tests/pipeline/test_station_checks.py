from dataclasses import replace

import numpy as np
import pytest
from known_arrays import median_error, named_array, positions, timed_table, warned
from rendered import rendered

import micmap
from micmap.geometry import distances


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


def test_the_speed_of_sound_in_water_is_not_taken_for_feet():
    mics = named_array()
    table, _ = timed_table(np.random.default_rng(1), mics, 15, 0)
    found = micmap.locate(table.times * 343 / 1480, mics.coordinates)
    assert [code for code, _ in warned(found)] == ["arrivals-disagree"]
