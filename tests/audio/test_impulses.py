"""Claps that differ by direction, and shots across a wide array."""

import numpy as np
import pytest
from rendered import (
    between,
    changed,
    error_mm,
    hiss,
    path_errors,
    rendered,
    true_clocks,
    with_device,
)

import micmap
from micmap import Recording
from micmap.audio import align_devices
from micmap.audio.delays import pickers
from micmap.audio.delays.first_break import first_breaks
from micmap.audio.detect import sounds
from micmap.audio.devices import gather
from micmap.audio.front_end import measure
from micmap.audio.survey import survey
from micmap.clocks import Clock
from micmap.records import Event

RATE = 16000
CITY = np.array([[0, 0], [420, 40], [380, 450], [-30, 390], [200, -120], [560, 240]], float)


def claps(devices, count=12, seed=2, **sources):
    sources = {"sound": "hand clap", "count": count} | sources
    return micmap.simulate({"devices": devices, "sources": sources}, seed=seed)


def share_within(metres, arrivals, simulation):
    return np.mean(np.abs(path_errors(arrivals, simulation)) < metres)


def test_hand_claps_calibrate_to_centimetres():
    simulation = rendered("hand claps")
    result = micmap.calibrate(simulation.recordings)
    assert error_mm(result, simulation) < 100
    assert np.isfinite(result.source_std).sum() >= 29
    assert result.inverted_mics == ["dev03"]


def test_each_sound_gets_the_picker_that_suits_it():
    simulation = claps({"count": 8}, sound=["hand clap", "clap"])
    measurement = measure(gather(simulation.recordings))
    by_onsets = np.array([row.by_onsets for _, row in measurement.measured])
    assert by_onsets[::2].sum() >= 5 and not by_onsets[1::2].any()
    errors, weights = (
        np.abs(path_errors(measurement.arrivals, simulation)),
        measurement.arrivals.weights,
    )
    assert np.median(errors[1::2]) < 0.003 < np.median(errors[::2]) < 0.04
    assert np.median(weights[1::2]) > 5 * np.median(weights[::2])


@pytest.mark.parametrize("count", [3, 30])
def test_no_clap_is_lost_with_few_microphones_or_many(count):
    simulation = claps({"count": count}, count=8)
    arrivals = micmap.find_arrivals(simulation.recordings)
    assert len(arrivals.times) == 8 and share_within(0.15, arrivals, simulation) > 0.9


@pytest.mark.parametrize("fault", [{"clip_db": 20}, {"agc_db": 25}])
def test_clipping_and_automatic_gain_do_no_harm(fault):
    simulation = claps({"count": 6} | fault)
    arrivals = micmap.find_arrivals(simulation.recordings)
    assert len(arrivals.times) == 12 and share_within(0.15, arrivals, simulation) > 0.85


def test_quick_claps_are_told_apart():
    simulation = claps({"count": 6}, pause=between(0.08, 0.16))
    arrivals = measure(gather(simulation.recordings, clocks=true_clocks(simulation))).arrivals
    assert len(arrivals.times) == 12 and share_within(0.3, arrivals, simulation) > 0.8


def test_even_claps_are_aligned_without_their_waveforms():
    simulation = claps({"count": 4}, count=24, pause=0.6)
    recordings = with_device(simulation, 0, lambda x: x[: -4 * RATE])
    recordings[1] = changed(recordings[1], lambda x: x[4 * RATE :])
    offsets = [clock.offset for clock in align_devices(recordings).values()]
    assert offsets == pytest.approx(simulation.truth.clock_offsets - [0, 4, 0, 0], abs=0.03)


def test_the_capsules_of_a_phone_are_closer_in_time_than_their_onsets():
    scene = {"devices": {"count": 5, "channels": 2}, "microphones": {"spacing": 0.03}}
    simulation = micmap.simulate(scene | {"sources": {"sound": "hand clap", "count": 8}}, seed=2)
    errors = path_errors(micmap.find_arrivals(simulation.recordings, picker="onset"), simulation)
    assert np.nanmedian(np.abs(errors[:, ::2] - errors[:, 1::2])) < 0.002


def test_the_second_pass_finds_a_first_break_behind_a_knock():
    simulation = rendered("hand claps")
    truth = simulation.truth.arrival_times
    start = int(RATE * (truth[5, 4] - 0.02))

    def knock(samples):
        samples[start : start + 40] += hiss(40, 0.2)
        return samples

    measurement = measure(gather(with_device(simulation, 4, knock)))
    times = measurement.arrivals.times
    assert times[5, 4] - truth[5, 4] == pytest.approx(-0.02, abs=0.002)
    expected, trust = times.copy(), np.ones_like(times)
    expected[5, 4], trust[5, 4] = truth[5, 4] + np.median(times[5] - truth[5]) + 2e-4, 0
    again = measurement.again(expected, trust, 6e-4, measurement.reader.drifts_ppm)
    assert abs(path_errors(again, simulation)[5, 4]) < 0.1


def city(shots, silent_until=0.0):
    """Each shot is a place and a time. Every sensor gets its own crack, and one loud echo."""
    rng = np.random.default_rng(0)
    audio = hiss(6 * 6 * RATE).reshape(-1, 6)
    truth = np.array([at + np.linalg.norm(CITY - place, axis=1) / 343 for place, at in shots])
    for sensor, echo in enumerate(rng.uniform(0.1, 0.6, 6)):
        for at in truth[:, sensor]:
            for late, gain in ((0, 0.3), (echo, 0.01 if sensor % 2 else 0.1)):
                crack = gain * rng.normal(size=800) * np.exp(-np.arange(800) / 60)
                audio[round(RATE * (at + late)) :][:800, sensor] += crack
    audio[: int(silent_until * RATE)] = 0
    return gather([Recording.from_samples(audio, RATE, "city")], clocks={"city": Clock()}), truth


def heard_in_the_city(devices, events=None):
    options = {"max_delay": 1.8, "positions": CITY / 343, "every_event": True}
    return measure(devices, events=events, **options).arrivals.times


@pytest.mark.parametrize(
    "shots",
    [
        [((90, 120), 1.0), ((90, 120), 1.25), ((90, 120), 1.55)],
        [((90, 120), 1.0), ((400, 330), 1.3)],
    ],
    ids=["burst", "two places"],
)
def test_shots_that_overlap_across_the_array_are_told_apart_and_echoes_are_none(shots):
    devices, truth = city(shots)
    assert heard_in_the_city(devices) == pytest.approx(truth, abs=1e-3)


def test_a_box_names_its_own_shot():
    devices, truth = city([((90, 120), 1.0), ((400, 330), 1.3)])
    boxes = [Event(first - 0.02, first + 0.05) for first in truth.min(axis=1)[::-1]]
    assert heard_in_the_city(devices, boxes) == pytest.approx(truth[::-1], abs=1e-3)


def test_the_end_of_digital_silence_is_no_event():
    audio = hiss(4 * 4 * RATE).reshape(-1, 4)
    audio[RATE : 2 * RATE] *= 8  # The noise is louder there than it usually is.
    audio[:RATE] = 0
    audio[2 * RATE :] *= np.maximum(8 - 7 * np.arange(2 * RATE)[:, None] / 4000, 1)
    audio[RATE:] += 0.05
    with pytest.raises(micmap.InputError, match="found no sound"):
        micmap.find_arrivals(Recording.from_samples(audio, RATE, "box"))


def test_sounds_that_too_few_microphones_heard_are_counted():
    simulation = claps({"count": 5, "offset": 0})
    start, end = (RATE * (simulation.truth.emission_times[[4, 7]] - 0.05)).astype(int)
    recordings = list(simulation.recordings)
    for k in (0, 2, 3):
        quiet = hiss(end - start, recordings[k].read(0, 2000).std(), k)
        recordings[k] = changed(recordings[k], lambda x: np.r_[x[:start], quiet, x[end:]])  # noqa: B023
    warnings = []
    assert len(micmap.find_arrivals(recordings, warn=warnings.append).times) == 9
    assert [text.partition(":")[0] for text in warnings] == ["3 loud sounds left out"]


def measured(simulation, **options):
    return measure(gather(simulation.recordings, clocks=true_clocks(simulation)), **options)


def test_a_bang_whose_decay_clipping_hides_is_still_an_impulse():
    loud = (np.arange(9 * RATE) % (2 * RATE) - RATE) // 2400 == 0
    recordings = [
        Recording.from_samples(
            hiss(len(loud), 1e-4, k) + 0.3 * loud[:, None] * hiss(len(loud), 1, 9 + k),
            RATE,
            f"d{k}",
        )
        for k in range(4)
    ]
    devices = gather(recordings, clocks={each.name: Clock() for each in recordings})
    assert [sound.impulsive for sound, _ in measure(devices).measured] == [True] * 4


def test_claps_that_pass_for_sustained_sound_still_get_their_first_breaks(monkeypatch):
    monkeypatch.setattr(sounds, "IMPULSIVE", 1.0)
    rows = [row for _, row in measured(claps({"count": 3})).measured]
    assert sum(row.by_onsets for row in rows) >= 3


def test_a_correlation_that_the_first_breaks_bear_out_is_kept_however_incoherent(monkeypatch):
    monkeypatch.setattr(pickers, "ONE_WAVEFORM", 1.0)
    rows = [row for _, row in measured(rendered("claps")).measured]
    assert np.mean([row.by_onsets for row in rows]) < 0.5


def test_a_distant_shot_that_has_lost_its_treble_has_a_first_break():
    rng, times = np.random.default_rng(0), np.arange(800) / RATE - 0.03
    thump = np.sin(2 * np.pi * 300 * times) * (times > 0)
    windows = [(thump + rng.normal(0, 0.05, len(times)), RATE) for _ in range(4)]
    assert first_breaks(windows, 48000, (100, np.inf)).times == pytest.approx(0.03, abs=4e-4)


def test_a_noise_gate_does_not_make_the_sounds_pass_for_noise():
    bursts = hiss(20 * RATE, 0.1) * (np.arange(20 * RATE) % RATE < RATE / 5)[:, None]
    assert survey(Recording.from_samples(bursts, RATE, "gated")).noise.max() < 1e-5
