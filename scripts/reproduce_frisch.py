"""Table II of Frisch and Hanebeck, "Why You Shouldn't Use TDOA for Multilateration", 2025.

100 random sensors in a cube of side 10, a source at (3, 1, 5), noise of 1, a start at (9, 8, 2).
"""

import numpy as np
from reproduction import parse_options, print_table

from micmap.sources import run_method

SOURCE, START, EMISSION = np.array([3.0, 1.0, 5.0]), [9.0, 8.0, 2.0], 0.2
SENSORS, TRIALS_AT_ONCE = 100, 2000
PAPER = {
    ("tdoa-weighted", "consecutive"): 0.370,
    ("tdoa-unweighted", "consecutive"): 0.452,
    ("tdoa-weighted", "star"): 0.370,
    ("tdoa-unweighted", "star"): 0.804,
    ("toa", None): 0.370,
}


def errors(rng):
    """Each method's errors on one set of trials."""
    sensors = rng.uniform(0, 10, (TRIALS_AT_ONCE, SENSORS, 3))
    ranges = rng.normal(EMISSION + np.linalg.norm(sensors - SOURCE, axis=2))
    found = [
        run_method(method, ranges, sensors, start=START, pairs=pairs or "star").positions
        for method, pairs in PAPER
    ]
    return np.linalg.norm(np.array(found) - SOURCE, axis=2)


def main():
    options = parse_options(__doc__)
    rng = np.random.default_rng(options.seed)
    found = np.hstack([errors(rng) for _ in range(50 if options.full else 1)])
    rows = zip(PAPER.items(), np.median(found, axis=1), strict=True)
    print_table(
        f"Median error over {found.shape[1]} trials",
        ["method", "pairs", "paper", "micmap"],
        ([*setting, paper, ours] for (setting, paper), ours in rows),
    )


if __name__ == "__main__":
    main()
