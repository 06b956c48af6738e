"""Offsets, drift, jumps and wander."""

from dataclasses import replace

import numpy as np
import pytest
from solver_tables import SPEED, make

from micmap.clocks import expected_arrivals
from micmap.geometry import distances
from micmap.records import ClockJump
from micmap.selfcal import methods
from micmap.selfcal.search.multistart import Search


def dropped(table, device, event, seconds):
    channels = [name.partition(":")[0] == device for name in table.names]
    return replace(
        table,
        times=table.times - seconds * np.outer(table.emitted >= table.emitted[event], channels),
    )


def test_the_reported_clocks_rebuild_the_table():
    table = dropped(make(0, 12, 30, drift=200, noise=0.0005), "d0", 14, 0.5)
    result = table.solve()
    heard = result.emission_times[:, None]
    heard = heard + distances(result.source_positions, result.mic_positions) / SPEED
    rebuilt = (1 + 1e-6 * result.clock_drifts_ppm) * heard + result.clock_offsets
    (jump,) = result.clock_jumps
    rebuilt[heard[:, 0] > jump.time, 0] += jump.size
    np.testing.assert_allclose(rebuilt + result.residuals, table.times, rtol=0, atol=3e-6)
    np.testing.assert_allclose(result.emission_times, table.emitted, rtol=0, atol=1e-4)


def test_an_hour_of_strong_drift():
    table = make(1, 10, 60, drift=400, pause=60, echoes=0.1)
    result = table.solve()
    assert table.error(result) < 0.005
    np.testing.assert_allclose(result.clock_drifts_ppm, table.drifts_ppm, atol=0.02)
    np.testing.assert_allclose(result.clock_offsets, table.offsets, atol=1e-4)


def test_one_clock_drifting_by_2_ppm_for_a_minute_is_caught():
    table = make(2, 10, 30)
    result = table.changed(np.s_[:, 4], table.times[:, 4] * (1 + 2e-6)).solve()
    assert result.clock_drifts_ppm[4] == pytest.approx(2, abs=0.6)


def test_drift_is_fitted_only_where_it_shows_or_is_asked_for():
    steady, drifting = make(3, 10, 24), make(3, 10, 24, drift=1)
    assert not steady.solve().clock_drifts_ppm.any()
    assert steady.solve(drift="on").clock_drift_std_ppm[1:].all()
    assert not drifting.solve(drift="off").clock_drifts_ppm.any()


def test_channels_share_their_device_clock():
    result = make(4, 12, 24, channels=2, drift=50).solve()
    for values in (result.clock_offsets, result.clock_drifts_ppm):
        np.testing.assert_allclose(values[::2], values[1::2], atol=1e-9)


@pytest.mark.parametrize(
    ("channels", "jumps"),
    [
        (1, [("d3", 20, 0.001)]),
        (1, [("d2", 12, 2.0), ("d7", 30, 0.004)]),
        (1, [("d3", 10, 0.02), ("d3", 20, 0.3), ("d3", 30, 0.004)]),
        (2, [("d3", 18, 0.02)]),
    ],
)
def test_dropped_samples_are_found_fitted_and_reported(channels, jumps):
    table = make(5, 14, 40, drift=60, echoes=0.04, channels=channels)
    for jump in jumps:
        table = dropped(table, *jump)
    result = table.solve()
    assert (result.verdict, len(result.clock_jumps)) == ("good", len(jumps))
    assert table.error(result) < 0.01
    for found, (device, event, seconds) in zip(result.clock_jumps, jumps, strict=True):
        assert found.device == device
        assert found.size == pytest.approx(-seconds, abs=5e-5)
        assert found.time == pytest.approx(table.emitted[event - 1 : event + 1].mean(), abs=2)
        assert any(text.startswith(f"{device}: dropped") for text in result.warnings)
    again = table.solve(start=result)
    np.testing.assert_allclose(
        [j[1:] for j in again.clock_jumps], [j[1:] for j in result.clock_jumps], atol=1e-4
    )


@pytest.mark.parametrize("seed", range(3))
def test_echoes_are_no_jumps(seed):
    assert make(seed, 14, 30, drift=60, echoes=0.2).solve().clock_jumps == []


def test_one_echo_repeated_from_the_last_spot_is_no_jump():
    sources = make(6, 12, 24).sources
    table = make(6, 12, np.r_[sources, np.tile(sources[-1], (6, 1))])
    result = table.changed(np.s_[23:, 2], table.times[23:, 2] + 0.003).solve()
    assert result.clock_jumps == []
    assert not result.used[23:, 2].any()


def warming(table, sizes, settling=200.0):
    """Each clock gains its size, in seconds, as its device warms up."""
    return replace(
        table, times=table.times + np.outer(1 - np.exp((100 - table.emitted) / settling), sizes)
    )


@pytest.mark.parametrize("devices", [10, 1], ids=["all", "one"])
def test_wander_is_a_curve_and_no_jump(devices):
    sizes = np.r_[np.zeros(10 - devices), np.linspace(2e-3, -2e-3, devices)]
    table = warming(make(7, 10, 60, drift=20, pause=10, noise=0.001, echoes=0.03), sizes)
    result = table.solve()
    assert (result.verdict, result.clock_jumps) == ("good", [])
    assert [curve.device for curve in result.clock_wander] == table.names[1:]
    assert table.error(result) < 0.004
    for found in (result, table.solve(start=result)):
        assert np.abs(expected_arrivals(found) - table.times)[~table.echoes].max() < 2e-5


def test_a_jump_is_told_from_the_wander_around_it():
    table = warming(make(8, 10, 60, drift=20, pause=10), np.linspace(1e-3, -1e-3, 10))
    result = dropped(table, "d4", 33, 0.003).solve()
    ((device, _, size),) = result.clock_jumps
    assert (device, size) == ("d4", pytest.approx(-0.003, abs=1e-4)) and result.clock_wander


def test_steady_clocks_get_no_curve():
    assert not make(9, 10, 60, drift=20, pause=10, echoes=0.05).solve().clock_wander


def test_a_step_that_the_fit_does_not_need_is_dropped():
    table = make(10, 10, 24, drift=20)
    first = table.solve()
    invented = replace(first, clock_jumps=[ClockJump("d3", float(table.emitted[12]), 0.0)])
    assert table.solve(start=invented).clock_jumps == []


@pytest.mark.parametrize("seed", [4, 16])
def test_heavy_tails_are_not_taken_for_wander(seed):
    table = make(seed, 10, 24, noise=0.002, drift=40, pause=4.5)
    detours = 0.012 * np.random.default_rng(seed).exponential(1, table.times.shape) ** 2
    assert not replace(table, times=table.times + detours / SPEED).solve().clock_wander


@pytest.mark.parametrize(("share", "fitted"), [(1.0, False), (0.5, True)])
def test_drifts_that_are_given_are_fitted_only_as_far_as_they_are_wrong(share, fitted):
    table = make(4, drift=100, channels=2, mics=12)
    result = table.solve(drifts_ppm=dict(zip(table.names, share * table.drifts_ppm, strict=True)))
    assert result.diagnostics["drift_fitted"] == fitted
    assert result.clock_drifts_ppm == pytest.approx(table.drifts_ppm, abs=1 if fitted else 1e-6)
    assert result.clock_offsets == pytest.approx(table.offsets, abs=1e-4)
    assert table.error(result) < 0.01


def test_a_tight_fit_with_a_jump_confirms_starts_that_knew_of_none(monkeypatch):
    monkeypatch.setattr(Search, "times_found", 1)
    monkeypatch.setattr(methods, "MOST_ROUNDS", 2)
    table = make(4, 12, 30, drift=60)
    assert table.solve().verdict == "weak"
    assert dropped(table, "d1", 12, 0.05).solve().verdict == "good"


@pytest.mark.parametrize("seed", [3, 5])
def test_a_step_that_leaves_much_of_a_column_unexplained_is_no_jump(seed):
    table, rng = make(seed, 12, 40, drift=30), np.random.default_rng(seed)
    table.times[28:, 3] += 0.002
    table.times[:, 3] += (rng.random(40) < 0.4) * rng.uniform(0.003, 0.01, 40)
    assert table.solve().clock_jumps == []
