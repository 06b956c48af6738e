from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from solver_tables import make, points, subjects

from micmap.records import no_progress
from micmap.selfcal import methods, verdict
from micmap.selfcal.ambiguity import rivals
from micmap.selfcal.evidence import Candidate
from micmap.selfcal.methods import by_search
from micmap.selfcal.search.multistart import Search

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


def with_junk(table, count):
    junk = np.random.default_rng(0).uniform(-0.02, 0.02, (len(table.times), count))
    return table.changed(np.s_[:, :count], table.times[:, :count] + junk)


def reasons(result):
    return {finding.code for finding in result.findings if finding.severity == "weak"}


@pytest.mark.parametrize(
    ("table", "code"),
    [
        (table_of(np.r_[points(0, 15), [[22, 2, 1]]], 30, noise=0.01), "imprecise-mic"),
        (with_junk(table_of(18, 30), 6), "few-mics-placed"),
        (table_of(20, 40, echoes=0.4), "many-outliers"),
    ],
)
def test_one_flaw_is_the_one_reason(table, code):
    assert reasons(table.solve()) == {code}


def test_a_geometry_that_one_start_found_is_unconfirmed(monkeypatch):
    monkeypatch.setattr(Search, "times_found", 1)
    monkeypatch.setattr(methods, "MOST_ROUNDS", 2)
    assert reasons(table_of().solve()) == {"unconfirmed"}


def test_a_precise_fit_that_few_arrivals_support_has_little_evidence():
    table = table_of(8, 5, noise=0.03)
    assert reasons(table.solve(anchors=table.anchors(8))) == {"little-evidence"}


def test_anchors_close_together_fix_the_frame_poorly():
    table = table_of(np.r_[1 + 0.3 * np.eye(4, 3), MICS], 20, noise=0.02)
    assert reasons(table.solve(anchors=table.anchors(4))) == {"loose-frame"}


def test_an_exact_table_needs_less_redundancy_than_a_noisy_one():
    exact, noisy = (table_of(8, 8, noise=noise).solve() for noise in (0, 0.002))
    assert exact.verdict == "good" and "low-redundancy" in reasons(noisy)


def test_heights_that_are_lost_in_the_noise_count_as_one_plane():
    level = SOURCES * [1, 1, 0.12] + [0, 0, 1.2]
    sharp, blurred = (table_of(sources=level, noise=noise).solve() for noise in (0.001, 0.03))
    assert "sources-in-plane" in reasons(blurred) - reasons(sharp)


def test_distant_sounds_are_blamed_only_for_a_result_that_is_imprecise(monkeypatch):
    around = np.random.default_rng(2).normal(size=(20, 3))
    around *= 6 / np.linalg.norm(around, axis=1, keepdims=True)
    table = make(2, points(2, 10) / 6, around, pause=0.1)
    assert "far-field" not in reasons(table.solve())
    monkeypatch.setattr(verdict, "MEAN_STD_LIMIT", 1e-4)
    assert "far-field" in reasons(table.solve())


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


@pytest.mark.parametrize(("spots", "times"), [(16, 3), (10, 4)])
def test_repeats_from_a_spot_add_no_confidence(spots, times):
    once, often = (repeated(spots, count).solve() for count in (1, times))
    assert often.distinct_spots == once.distinct_spots == spots
    assert often.mic_std.mean() == pytest.approx(once.mic_std.mean(), rel=0.15)


def test_repeats_from_a_spot_do_not_rule_out_a_rival():
    def is_rival(table):
        fit = by_search(table.problem(), range(1), False, np.random.default_rng(0), no_progress).fit
        other = Candidate(fit.state._replace(mics=1.2 * fit.state.mics), fit.evidence - 20, 0.002)
        return bool(rivals(fit, fit.evidence, [other]))

    assert is_rival(repeated(12, 4)) and not is_rival(repeated(12, 1))


def test_a_microphone_that_fits_only_part_of_its_arrivals_is_doubted():
    table = make(0, 12, 40, pause=0.1)
    table.times[::2, 3] += np.random.default_rng(0).uniform(0.002, 0.01, 20)
    result = table.solve()
    assert result.verdict == "weak" and "50% of the arrivals at d3" in result.reasons[0]


@pytest.mark.parametrize(
    ("scene", "seed"),
    [("table/screen", 112), ("table/talker", 114), ("table/screen", 504), ("table/screen", 527)],
)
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
