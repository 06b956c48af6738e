import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.stats import ortho_group
from source_scenes import QUICK_METHODS, SPEED, codes, flat_array, heard, room

from micmap import InputError
from micmap.sources import METHODS, batch, locate_sources

UTM = np.array([371_300.0, 5_934_600.0, 735.0])
every_method = pytest.mark.parametrize("method", METHODS)


@every_method
@pytest.mark.parametrize("dims", [2, 3])
def test_exact_arrivals_with_gaps_give_the_position_and_emission_time(method, dims):
    scene = room(dims=dims)
    scene.times[np.arange(20), np.arange(20) % 10] = np.nan
    found = locate_sources(scene.times, scene.mics, method=method)
    assert scene.errors(found).max() < 1e-6
    assert found.emission_times == pytest.approx(scene.emissions, abs=1e-8)
    assert (found.used == np.isfinite(scene.times)).all()
    assert np.abs(found.residuals[found.used]).max() < 1e-8
    assert found.converged.all() and not any(found.reasons)


@every_method
def test_map_coordinates_and_hours_cost_no_accuracy(method):
    scene = room(noise=0.003)
    plain = locate_sources(scene.times, scene.mics, method=method)
    moved = locate_sources(scene.times + 10 * 3600, scene.mics + UTM, method=method)
    assert moved.positions - UTM == pytest.approx(plain.positions, abs=1e-5)
    assert moved.emission_times - 10 * 3600 == pytest.approx(plain.emission_times, abs=1e-7)


@every_method
def test_a_source_may_sit_on_a_microphone(method):
    mics = room().mics
    scene = heard(mics, mics)
    assert scene.errors(locate_sources(scene.times, mics, method=method)).max() < 1e-5


@every_method
def test_a_start_may_sit_on_any_microphone(method):
    mics = room().mics
    scene = heard(mics, np.full((len(mics), 3), 5.0))
    assert scene.errors(locate_sources(scene.times, mics, method=method, start=mics)).max() < 1e-5


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(["toa", "tdoa-weighted"]), st.floats(-3, 3))
def test_frame_scale_and_order_do_not_matter(seed, method, log_scale):
    scene, rng = room(events=5, noise=0.01, seed=seed), np.random.default_rng(seed)
    turn, order, scale = ortho_group.rvs(3, random_state=rng), rng.permutation(10), 10**log_scale
    plain = locate_sources(scene.times, scene.mics, method=method)
    mics = scale * scene.mics[order] @ turn
    other = locate_sources(scene.times[:, order], mics, method=method, speed_of_sound=scale * SPEED)
    assert other.positions / scale == pytest.approx(plain.positions @ turn, abs=1e-5)
    assert other.position_std / scale == pytest.approx(plain.position_std, rel=1e-3)


@pytest.mark.parametrize("robust", [False, True])
def test_chunks_do_not_change_the_result(monkeypatch, robust):
    scene = room(mics=8, events=23, noise=0.003)
    scene.times[::4, 2] = np.nan
    scene.times[::3, 5] += 0.01
    whole = locate_sources(scene.times, scene.mics, robust=robust)
    monkeypatch.setattr(batch, "CHUNK_ARRIVALS", 50)
    pieces = locate_sources(scene.times, scene.mics, robust=robust)
    assert pieces.positions == pytest.approx(whole.positions, abs=1e-6)


@pytest.mark.parametrize("method", ["toa", "tdoa-weighted", "fdls"])
def test_noise_levels_and_weights_give_the_weighted_optimum(method):
    rng = np.random.default_rng(0)
    noise, weights = rng.uniform(0.01, 0.05, 10), rng.uniform(0.2, 1, (6, 10))
    scene = room(events=6, noise=noise / np.sqrt(weights))
    found = locate_sources(scene.times, scene.mics, method=method, noise=noise, weights=weights)
    for event, position in enumerate(found.positions):
        ranges = SPEED * (scene.times[event] - scene.emissions[event])
        scale = np.sqrt(weights[event]) / noise

        def residuals(x, ranges=ranges, scale=scale):
            return scale * (np.linalg.norm(scene.mics - x[:3], axis=1) + x[3] - ranges)

        best = least_squares(residuals, [*scene.sources[event], 0]).x[:3]
        assert position == pytest.approx(best, abs=1e-4)


def test_five_microphones_reach_the_lowest_cost_from_outside_the_array():
    rng = np.random.default_rng(0)
    scene = heard(rng.uniform(0, 1, (5, 3)), rng.uniform(-1, 2, (80, 3)), noise=0.003)
    found = locate_sources(scene.times, scene.mics)
    for times, source, left in zip(scene.times, scene.sources, found.residuals, strict=True):

        def residuals(x, times=times):
            gaps = np.linalg.norm(scene.mics - x, axis=1) - SPEED * (times - times.min())
            return gaps - gaps.mean()

        assert np.sum((SPEED * left) ** 2) / 2 <= 1.001 * least_squares(residuals, source).cost


@pytest.mark.parametrize("robust", [False, True])
def test_too_few_arrivals_give_a_reason_and_spoil_no_other_event(robust):
    scene = room(events=4)
    scene.times[1, 3:] = scene.times[2] = np.nan
    found = locate_sources(scene.times, scene.mics, robust=robust, start=[5, 5, 5])
    assert [reason[:19] for reason in found.reasons] == [
        "",
        "too few arrivals: 3",
        "too few arrivals: 0",
        "",
    ]
    assert np.isnan(found.positions[1:3]).all() and not found.used[1:3].any()
    assert scene.errors(found)[[0, 3]].max() < 1e-6


@pytest.mark.parametrize("events", [0, 2])
def test_a_table_with_nothing_to_place(events):
    found = locate_sources(np.full((events, 10), np.nan), room().mics, robust=True)
    assert found.positions.shape == (events, 3) and all(found.reasons)


def test_a_microphone_without_a_position_is_left_out_by_name():
    scene = room()
    scene.mics[4] = np.nan
    found = locate_sources(scene.times, scene.mics, noise=np.where(scene.mics[:, 0] > 0, 1, np.nan))
    assert scene.errors(found).max() < 1e-6
    assert not found.used[:, 4].any() and np.isnan(found.residuals[:, 4]).all()
    assert found.warnings == ["mic05 has no position, so it was left out"]


def test_the_fewest_arrivals_name_their_second_solution():
    mics = np.array([[0, 0], [4, 0], [2, 3]])
    scene = heard(mics, [[2, 1], [-3, -2]])
    found = locate_sources(scene.times, mics)
    assert np.abs(found.residuals).max() < 1e-10
    assert codes(found) == [{"no-redundancy"}, {"no-redundancy", "second-position"}]
    assert found.positions[1] == pytest.approx(scene.sources[1], abs=5)


def test_microphones_on_a_line_place_nothing_in_space():
    scene = heard(np.outer(range(6), [1, 2, 0.5]), [[3, 1, 2]])
    found = locate_sources(scene.times, scene.mics)
    assert np.isnan(found.positions).all() and "on one line" in found.reasons[0]


@pytest.mark.parametrize("robust", [False, True])
def test_a_plane_wave_gives_a_direction_and_no_position(robust):
    mics = room().mics
    found = locate_sources([-mics @ [0.6, 0, -0.8] / SPEED], mics, robust=robust)
    assert np.isnan(found.positions).all() and not found.converged[0]
    assert "(0.60, 0.00, -0.80)" in found.reasons[0]


def test_an_unfinished_iteration_says_so():
    scene = room()
    found = locate_sources(scene.times, scene.mics, method="t-nam", start=[0, 0, 0], iterations=10)
    assert not found.converged.any() and all("not converged" in r for r in found.reasons)


@every_method
def test_a_flat_array_leaves_the_side_open_until_it_is_chosen(method):
    scene = flat_array(events=5)
    mirrored = scene.sources * [1, 1, -1]
    found = locate_sources(scene.times, scene.mics, method=method)
    assert all("mirror image" in reason for reason in found.reasons)
    for side, expected in [("above", scene.sources), ("below", mirrored), ([0, 9, -1], mirrored)]:
        found = locate_sources(scene.times, scene.mics, method=method, side=side)
        assert found.positions == pytest.approx(expected, abs=1e-5)
        assert not any(found.reasons)


def test_a_nearly_flat_array_has_sides_too():
    scene = flat_array(events=200, noise=0.01, thickness=0.02)
    found = locate_sources(scene.times, scene.mics)
    wrong = found.positions[:, 2] < 0
    assert wrong.any() and all("mirror image" in found.reasons[j] for j in np.flatnonzero(wrong))
    assert scene.errors(locate_sources(scene.times, scene.mics, side="above")).max() < 0.3


def test_a_side_that_the_arrivals_rule_out_is_not_forced():
    scene = flat_array(noise=0.001, thickness=1.0, heights=(3, 4))
    found = locate_sources(scene.times, scene.mics, side="below")
    assert scene.errors(found).max() < 0.1 and all("other side" in r for r in found.reasons)


def test_the_side_counts_where_only_the_microphones_that_heard_are_flat():
    scene = heard([*flat_array().mics, [5, 5, -6]], [[4, 4, -2]])
    scene.times[:, -1] = np.nan
    assert "mirror image" in locate_sources(scene.times, scene.mics).reasons[0]
    assert scene.errors(locate_sources(scene.times, scene.mics, side="below"))[0] < 1e-6


def test_a_wall_of_microphones_needs_a_point_for_its_side():
    scene = flat_array()
    wall = scene.mics[:, ::-1]
    with pytest.raises(InputError, match="upright plane"):
        locate_sources(scene.times, wall, side="above")
    with pytest.raises(InputError, match="off the microphones' plane"):
        locate_sources(scene.times, wall, side=[0, 3, 3])
    found = locate_sources(scene.times, wall, side=[-1, 3, 3])
    assert found.positions == pytest.approx(scene.sources[:, ::-1] * [-1, 1, 1], abs=1e-6)


@pytest.mark.parametrize("method", QUICK_METHODS)
def test_a_start_in_a_flat_arrays_plane_leaves_it(method):
    scene = flat_array()
    found = locate_sources(scene.times, scene.mics, method=method, start=scene.mics[0])
    assert scene.errors(found).max() < 1e-5


def test_the_centre_of_a_ring_is_no_special_case():
    angles = np.arange(6) * np.pi / 3
    scene = heard(np.column_stack([np.cos(angles), np.sin(angles)]), [[0, 0], [1e-4, 0]])
    assert scene.errors(locate_sources(scene.times, scene.mics, method="closed-form")).max() < 1e-8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "chan"}, "method must be one of toa, "),
        ({"pairs": "all"}, "pairs must be one of star, consecutive"),
        ({"mics": np.zeros((10, 4))}, r"mics must be \(microphones, 3\)"),
        ({"mics": np.zeros((9, 3))}, "10 columns, but mics has 9"),
        ({"mics": np.full((10, 3), np.nan)}, "no microphone has a position"),
        ({"mics": np.full((10, 3), np.inf)}, "infinite"),
        ({"mics": "here"}, "mics must be an array of numbers"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": [1, 2]}, "one for each of 10 microphones"),
        ({"start": [1, 2]}, "start must be a point of 3"),
        ({"start": [1, 2, np.nan]}, "start must be finite"),
        ({"side": "left"}, "above, below"),
        ({"iterations": 2.5}, "whole number"),
        ({"speed_of_sound": -1}, "speed of sound"),
    ],
)
def test_bad_arguments_are_named(change, message):
    scene = room()
    with pytest.raises(InputError, match=message):
        locate_sources(**{"times": scene.times, "mics": scene.mics, **change})


def test_the_callers_arrays_are_not_changed():
    scene = room(noise=0.01)
    arguments = {**scene._asdict(), "weights": np.full((20, 10), 3.0), "start": scene.sources}
    del arguments["sources"], arguments["emissions"]
    for array in arguments.values():
        array.flags.writeable = False
    assert scene.errors(locate_sources(**arguments, robust=True)).max() < 0.1


def test_of_two_exact_positions_the_nearer_is_given():
    rng = np.random.default_rng(0)
    scene = heard(rng.uniform(0, 5, (4, 3)), rng.uniform(0, 5, (300, 3)))
    found = locate_sources(scene.times, scene.mics)
    given, true = np.linalg.norm([found.positions, scene.sources] - scene.mics.mean(axis=0), axis=2)
    assert (scene.errors(found) > 0.1).any() and (given < true + 1e-3).all()


def test_a_close_fit_of_five_arrivals_may_be_luck_and_does_not_rule_out_the_other_root():
    rng = np.random.default_rng(14)
    scene = heard(rng.uniform(0, [5, 5, 2], (5, 3)), rng.uniform(-3, 8, (3000, 3)), 0.005)
    found = locate_sources(scene.times, scene.mics)
    sure = np.array(found.reasons) == ""
    assert np.sum(sure & (scene.errors(found) > 10 * found.position_std)) < 4
