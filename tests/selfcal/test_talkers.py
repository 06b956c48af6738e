"""What talkers do to a table: their heads delay sound, and walls that they face outshout them."""

from dataclasses import replace

import numpy as np
import pytest
from solver_tables import SPEED, make

from micmap.geometry import distances, procrustes
from micmap.selfcal import solve, solving
from micmap.selfcal.constraints import Constraints
from micmap.selfcal.table import pose


def layout(seed, talkers=24):
    rng = np.random.default_rng(seed)
    mics = rng.uniform([0.3, 0.3, 0.1], [6.7, 4.7, 1.9], (10, 3))
    return rng, mics, rng.uniform([0.5, 0.5, 0.4], [6.5, 4.5, 2.1], (talkers, 3))


def with_heads(seed, radius):
    """The levels show a heading, whether or not the source is large enough to delay anything."""
    rng, mics, sources = layout(seed)
    table, paths = make(seed, mics, sources, pause=0.1), distances(sources, mics)
    ways = (mics - sources[:, None])[..., :2] @ [1, 1j] / paths
    cosines = (ways * np.exp(2j * np.pi * rng.random((len(sources), 1)))).real
    around = np.maximum(-np.arcsin(cosines) + cosines, 0)
    table = replace(table, times=table.times + radius * around / SPEED)
    return table, replace(
        table.arrivals, direct_db=rng.normal(5 * cosines, 2) - 20 * np.log10(paths)
    )


def facing_a_wall(seed):
    """Of four talkers, the two microphones by that wall pick the direct sound and the others its
    echo. Each has the other as its second choice, half of the time."""
    rng, mics, sources = layout(seed)
    sources[:4, 0], mics[:2, 0] = rng.uniform(0.5, 0.9, 4), [0.3, 0.4]
    mics[2:, 0] = rng.uniform(2, 6.7, 8)
    table = make(seed, mics, sources, noise=0.005)
    later = np.zeros(table.times.shape)
    later[:4] = (distances(sources[:4] * [-1, 1, 1], mics) - distances(sources[:4], mics)) / SPEED
    echo = np.arange(10) >= 2
    others = np.where(rng.random(later.shape) < 0.5, table.times + later * ~echo, np.nan)
    table = replace(table, times=table.times + later * echo)
    return table, replace(table.arrivals, alternatives=others)


def test_the_delay_behind_a_head_is_allowed_for(monkeypatch):
    cases = [with_heads(seed, 0.09) for seed in range(4)]
    results = [solve(arrivals) for _, arrivals in cases]
    monkeypatch.setattr(solving, "without_head_delays", lambda fit: fit)
    plain = sum(table.error(solve(arrivals)) for table, arrivals in cases)
    assert (
        sum(t.error(result) for (t, _), result in zip(cases, results, strict=True)) < 0.75 * plain
    )


def test_a_small_source_that_is_directional_gets_no_such_delay(monkeypatch):
    cases = [with_heads(seed, radius)[1] for seed in range(3) for radius in (0, 0.008)]
    results = [solve(arrivals) for arrivals in cases]
    monkeypatch.setattr(solving, "without_head_delays", lambda fit: fit)
    for arrivals, result in zip(cases, results, strict=True):
        np.testing.assert_array_equal(result.mic_positions, solve(arrivals).mic_positions)


@pytest.mark.parametrize("seed", [9, 13, 49])  # Each fails without one of the search's moves.
def test_microphones_by_a_wall_are_not_moved_to_fit_its_echo(seed):
    table, arrivals = facing_a_wall(seed)
    assert table.error(solve(arrivals)) < 0.04


def test_a_shadow_that_no_voice_would_cast_gives_no_heading(monkeypatch):
    table, arrivals = with_heads(0, 0.09)
    late = table.times - with_heads(0, 0)[0].times > 0.01 / SPEED
    arrivals = replace(arrivals, direct_db=arrivals.direct_db - 15 * late)
    result = solve(arrivals)
    monkeypatch.setattr(solving, "without_head_delays", lambda fit: fit)
    np.testing.assert_array_equal(result.mic_positions, solve(arrivals).mic_positions)


def test_later_second_choices_alone_do_not_enter_the_search():
    """They are a hidden microphone's echoes, which agree on its mirror image."""
    table = make(0)
    later, earlier = (
        replace(table.arrivals, alternatives=table.times + x) for x in (0.002, -0.002)
    )
    problems = [
        pose(each, SPEED, False, "auto", False, Constraints())[0] for each in (later, earlier)
    ]
    assert problems[0].alternatives is None
    np.testing.assert_allclose(problems[1].alternatives, -0.002 * SPEED)


def test_a_talker_is_placed_before_the_wall_where_most_microphones_heard_both():
    _, mics, sources = layout(0)
    sources[0, 0] = 0.6
    table = make(0, mics, sources)
    later = (distances(sources[:1] * [-1, 1, 1], mics) - distances(sources[:1], mics))[0] / SPEED
    others = np.full(table.times.shape, np.nan)
    others[0, :8] = table.times[0, :8]
    echoed = table.changed(0, table.times[0] + later)
    result = solve(replace(echoed.arrivals, alternatives=others))
    to_truth = procrustes(result.mic_positions, mics)
    np.testing.assert_allclose(to_truth.apply(result.source_positions)[0], sources[0], atol=0.1)


def test_a_second_choice_on_the_same_peak_does_not_enter_the_search():
    table = make(0)
    arrivals = replace(table.arrivals, alternatives=table.times - 0.05 / SPEED)
    assert pose(arrivals, SPEED, False, "auto", False, Constraints())[0].alternatives is None
