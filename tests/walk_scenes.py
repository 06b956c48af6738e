"""Walks for the tests: tables made from a known path, and short rendered scenes."""

from dataclasses import replace
from functools import cache

import numpy as np

import micmap
from micmap.clocks import Clock
from micmap.selfcal.constraints import Constraints
from micmap.selfcal.path.model import Problem, State
from micmap.selfcal.path.solving import solve

MICS = np.array(
    [
        [0.5, 0.6, 0.4],
        [4.4, 0.7, 1.9],
        [4.2, 3.5, 0.5],
        [0.7, 3.3, 2.0],
        [2.4, 0.4, 1.0],
        [2.7, 3.6, 1.4],
        [0.4, 2.0, 1.2],
        [4.6, 2.1, 0.9],
    ]
)


def path_at(times, swing=0.7):
    return np.c_[
        2.5 + 1.6 * np.sin(0.37 * times),
        2.0 + 1.2 * np.sin(0.53 * times + 1),
        1.3 + swing * np.sin(0.71 * times),
    ]


def table(count=6, known=True, swing=0.7, noise=0.002, seconds=40, mics=MICS):
    """A problem and its true state."""
    rng, times = np.random.default_rng(0), np.arange(0, seconds, 0.4)
    clocks = rng.normal(size=(count, 2)) * [2, 0.2]
    emissions = np.zeros(len(times)) if known else rng.normal(size=len(times))
    truth = State(mics[:count], clocks, path_at(times, swing), emissions, np.ones(()))
    shape = len(times), count
    blank = Problem(
        times,
        np.zeros(len(times), int),
        np.zeros(shape),
        np.ones(shape),
        np.arange(count),
        343.0,
        known,
        Problem.period_of(times),
    )
    return replace(blank, ranges=noise * rng.normal(size=shape) - blank.residuals(truth)), truth


class NoAudio:
    def weights(self, fit):
        return fit.problem.weights

    def measure_again(self, fit):
        return fit


def solved(problem, known=None, sound=None):
    names = [f"m{k}" for k in range(len(problem.devices))]
    options = {"optional_drift": True, "rng": np.random.default_rng(0)}
    clocks = [Clock()] * len(names)
    sound = sound or NoAudio()
    return solve(problem, sound, clocks, names, known=known or Constraints(), **options)


def scene(count, *walks, **more):
    """A small room with a short decay, which renders quickly."""
    route = path_at(np.arange(0, 60, 1.5)).tolist()
    settings = {
        "room": {"size": [5, 4, 2.6], "rt60": 0.2},
        "microphones": {"positions": MICS[:count].tolist()},
        "devices": {"drift_ppm": {"min": -30, "max": 30}},
        "walks": [{"positions": route, "speed": 1.2, "emitter": "point"} | each for each in walks],
    }
    return micmap.simulate(settings | more, seed=0)


@cache
def played():
    """Five phones; the signal from its 20th second on, with a pause."""
    return scene(5, {"duration": 18, "skip": 20, "pauses": [{"time": 9, "duration": 2}]})


def path_errors(times, positions, truth):
    true = [np.interp(times, truth.emission_times, axis) for axis in truth.source_positions.T]
    return np.linalg.norm(positions - np.transpose(true), axis=1)


def codes(result):
    return {each.code for each in result.findings}


def swinging(times):
    return np.sin(0.3 * times[:, None] + np.arange(5)) * 2 / 343 + 0.01


def heard_with(delays_at, seed, seconds=10):
    """Noise of the band that is listened to, at five microphones."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=seconds * 16000))
    spectrum[round(7000 * seconds) :] = 0
    fine, times = (
        8 * np.fft.irfft(spectrum, 8 * seconds * 16000),
        np.arange(seconds * 16000) / 16000,
    )
    sent = times[:, None] - delays_at(times)
    return np.interp(sent.T, np.arange(len(fine)) / (8 * 16000), fine)
