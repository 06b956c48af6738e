from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from solver_tables import make, points, subjects

MICS, SOURCES = points(0, 10), points(0, 20)
WOBBLE = np.random.default_rng(0).normal(size=(20, 3))


def table_of(mics=MICS, sources=SOURCES, **flaws):
    return make(0, mics, sources, pause=0.1, **flaws)


def repeated(spots, times):
    """Each spot's arrivals again and again, errors and all."""
    table = make(0, 12, spots, pause=0.1)
    return replace(table, times=np.repeat(table.times, times, axis=0))


DOUBTFUL = {
    "little redundancy": (table_of(MICS[:8], SOURCES[:8]), "more arrivals than unknowns"),
    "one spot": (table_of(sources=SOURCES[0] + 0.02 * WOBBLE), "one spot"),
    "a few spots": (repeated(6, 4), "only 6 distinct spots"),
    "one line": (table_of(sources=np.linspace(SOURCES[0], SOURCES[1], 20)), "one line"),
    "sounds at one height": (table_of(sources=SOURCES * [1, 1, 0] + [0, 0, 1.3]), "one plane"),
    "a table top": (table_of(MICS * [1, 1, 0], SOURCES + np.array([0, 0, 0.3])), "--planar"),
    "far on one side": (table_of(MICS / 5, SOURCES / 2 + [12, 0, 0]), "far"),
    "loud noise": (table_of(noise=0.3), "scatter by"),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_doubtful_tables_say_why_and_what_to_do(name):
    table, cause = DOUBTFUL[name]
    result = table.solve()
    assert result.verdict != "good"
    assert any(cause in reason for reason in result.reasons), result.reasons
    advice = ("Add ", "Clap ", "Use ", "Check ", "say so")
    assert all(any(verb in reason for verb in advice) for reason in result.reasons)


def test_junk_fails_and_places_nothing():
    junk = replace(table_of(), times=np.random.default_rng(0).uniform(0, 0.02, (20, 10)))
    result = junk.solve()
    assert result.verdict == "failed"
    assert "No geometry" in result.reasons[0]
    assert np.isnan(result.mic_positions).all()


def test_a_microphone_that_heard_only_level_sounds_has_a_rival_mirror_image():
    level = SOURCES[:10] * [1, 1, 0] + [0, 0, 1.5]
    mics = np.r_[MICS, [[3, 2, 2.7]]]
    result = table_of(mics, np.r_[level, SOURCES]).changed(np.s_[10:, 10], np.nan).solve()
    assert result.verdict == "weak"
    assert any("Another geometry" in reason and "d10" in reason for reason in result.reasons)


def test_a_start_with_a_mirrored_microphone_is_mended():
    table = table_of()
    result = table.solve()
    result.mic_positions[np.abs(result.mic_positions[:, 2]).argmax(), 2] *= -1
    assert table.error(table.solve(start=result)) < 0.015


@pytest.mark.parametrize("seed", range(2))
def test_overwhelming_echoes_are_never_good_and_wrong(seed):
    table = make(seed, 10, 20, noise=0.01, echoes=0.45, pause=0.1)
    result = table.solve()
    assert result.verdict != "good" or table.error(result) < 0.1


def test_repeats_from_a_spot_add_no_confidence():
    once, thrice = (repeated(16, times).solve() for times in (1, 3))
    assert thrice.distinct_spots == once.distinct_spots == 16
    assert thrice.mic_std.mean() == pytest.approx(once.mic_std.mean(), rel=0.15)


def test_a_microphone_that_fits_only_part_of_its_arrivals_is_doubted():
    table = make(0, 12, 40, pause=0.1)
    table.times[::2, 3] += np.random.default_rng(0).uniform(0.002, 0.01, 20)
    result = table.solve()
    assert result.verdict == "weak" and "50% of the arrivals at d3" in result.reasons[0]


@pytest.mark.parametrize(("scene", "seed"), [("table/screen", 112), ("table/talker", 114)])
def test_shadows_that_bend_a_fit_far_beyond_its_uncertainty_are_not_good(scene, seed, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    coverage = import_module("benchmark_coverage")
    found = coverage.score(*coverage.tabulated(coverage.SCENES[scene], seed))
    assert found.verdict != "good" or found.error < coverage.WRONG_SHARE * found.diameter


@pytest.mark.parametrize(
    ("echoes", "everywhere", "doubted"), [(0, 0, []), (12, 0, ["d0"]), (7, 0.2, [])]
)
def test_a_vague_microphone_that_rejects_many_arrivals_may_be_an_image(echoes, everywhere, doubted):
    mics = points(0, 10)
    mics[0] = [11, 2, -1]
    table = make(0, mics, 40, noise=0.005, echoes=everywhere, pause=0.1)
    late = np.random.default_rng(0).uniform(0.002, 0.01, echoes)
    result = table.changed(np.s_[:echoes, 0], table.times[:echoes, 0] + late).solve()
    assert subjects(result, "mic-hidden") == doubted
    assert result.verdict == ("weak" if doubted else "good")
