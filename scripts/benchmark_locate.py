"""Speed and accuracy of the source solvers, and of outlier rejection, on simulated tables.

Random microphones and sources in a 10 x 10 x 3 m room, and arrivals good to 10 µs. Times are CPU
times, and are compared with a loop over `scipy.optimize.least_squares` in the same run.
"""

import time
import tracemalloc

import numpy as np
from reproduction import parse_options, print_table
from scipy.optimize import least_squares

import micmap
from micmap.geometry import distances
from micmap.sources import METHODS

ROOM, SPEED, NOISE = [10, 10, 3], 343.0, 1e-5
FIRST_ORDER = ("fdls", "t-nam", "fixed-point")
FOUND = 0.15  # m


def scene(rng, mics, events):
    microphones, sources = rng.uniform(0, ROOM, (mics, 3)), rng.uniform(0, ROOM, (events, 3))
    times = distances(sources, microphones) / SPEED + rng.uniform(0, 3600, (events, 1))
    return rng.normal(times, NOISE), microphones, sources


def scipy_loop(times, mics):
    def residuals(position, ranges):
        gaps = np.linalg.norm(mics - position, axis=1) - ranges
        return gaps - gaps.mean()

    rows = SPEED * (times - times.min(axis=1, keepdims=True))
    return np.array(
        [least_squares(residuals, mics.mean(0), args=(r,), method="lm").x for r in rows]
    )


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def compare_methods(rng, events):
    times, mics, sources = scene(rng, 12, events)
    few = events // 50

    def rms(positions):
        return np.sqrt(np.mean(np.sum((positions - sources[: len(positions)]) ** 2, axis=1)))

    positions, seconds = timed(scipy_loop, times[:few], mics)
    loop = seconds / few
    rows = [["SciPy loop", few, round(1e6 * loop), 1.0, 1e3 * rms(positions), None, None]]
    for method, robust in [*((method, False) for method in METHODS), ("toa", True)]:
        count = few if robust or method in FIRST_ORDER else events
        found, seconds = timed(micmap.locate, times[:count], mics, method=method, robust=robust)
        each, stated = seconds / count, np.sqrt(np.mean(found.position_std**2))
        figures = [1e6 * each, loop / each, 1e3 * rms(found.positions), 1e3 * stated]
        rows.append(
            [method + ", robust" * robust, count, *figures, f"{found.converged.mean():.1%}"]
        )
    header = ["method", "events", "µs each", "speed-up", "RMS error mm", "stated mm", "converged"]
    print_table("12 microphones", header, rows)
    tracemalloc.start()
    micmap.locate(times, mics)
    print(
        f"Peak memory of toa: {tracemalloc.get_traced_memory()[1] / times.nbytes:.0f} x the table\n"
    )
    tracemalloc.stop()


def compare_outliers(rng, arrays):
    rows = []
    for count, share in [(6, 0.1), (8, 0.1), (8, 0.3), (12, 0.1), (12, 0.3), (30, 0.3)]:
        outcomes = []
        for _ in range(arrays):
            times, mics, sources = scene(rng, count, 100)
            wrong = rng.random(times.shape) < share
            errors = rng.uniform(0.1, 3, times.shape) * rng.choice([-1, 1], times.shape) / SPEED
            spoilt = times + wrong * errors
            runs = [
                micmap.locate(spoilt, mics),
                micmap.locate(spoilt, mics, robust=True),
                micmap.locate(np.where(wrong, np.nan, times), mics),
            ]
            near = [np.linalg.norm(run.positions - sources, axis=1) < FOUND for run in runs]
            outcomes.append([*near, ~near[1] & (np.array(runs[1].reasons) == "")])
        rows.append([count, f"{share:.0%}", *(f"{v:.1%}" for v in np.mean(outcomes, axis=(0, 2)))])
    print_table(
        f"Events within {FOUND} m, with some arrivals wrong by 0.1 to 3 m and no noise level given",
        ["microphones", "wrong", "plain", "robust", "wrong ones known", "robust: off, no reason"],
        rows,
    )


def main():
    options = parse_options(__doc__)
    rng = np.random.default_rng(options.seed)
    compare_methods(rng, 50_000 if options.full else 2_000)
    compare_outliers(rng, 20 if options.full else 1)


if __name__ == "__main__":
    main()
