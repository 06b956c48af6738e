"""Known microphones and tables of their arrivals, for the tests of `locate`."""

import numpy as np

from micmap import Arrivals, Positions
from micmap.geometry import distances


def positions(simulation):
    return Positions(simulation.truth.mic_names, simulation.truth.mic_positions)


def median_error(found, sources):
    return np.median(np.linalg.norm(found.positions - sources, axis=1))


def timed_table(rng, mics, events, offsets):
    sources = rng.uniform(0, [7, 5, 2.8], (events, 3))
    times = distances(sources, mics.coordinates) / 343 + offsets + np.arange(events)[:, None]
    return Arrivals.from_times(rng.normal(times, 2e-6), mics.names), sources


def warned(found):
    return [(each.code, each.subject) for each in found.findings if each.severity == "warning"]


def named_array(count=8, seed=0):
    points = np.random.default_rng(seed).uniform(0, [7, 5, 2.8], (count, 3))
    return Positions([f"dev{k + 1:02d}" for k in range(count)], points)
