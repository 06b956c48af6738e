"""Table 2 of Gur, Amar and Sabach 2024: the mean cost that FDLS ends at.

Random sensors and a source in the unit square, a start at its centre, and 20000 iterations. The
last column is Levenberg-Marquardt (`toa`) from the closed form, on the same cost.
"""

import numpy as np
from reproduction import parse_options, print_table

from micmap.sources import run_method

START, ITERATIONS, LATEST_EMISSION = [0.5, 0.5], 20_000, 0.04
INNER_ITERATIONS = (15, 30)
NOISES = (1e-4, 1.6e-3, 1e-1)
# By sensors, then noise, then inner iterations. One of the paper's runs diverged.
PAPER = {
    5: [(9.8e-9, 3.1e-8), (2.6e-6, 2.6e-6), (None, 0.0098)],
    15: [(6.1e-8, 6.1e-8), (1.5e-5, 1.5e-5), (0.0586, 0.0586)],
}


def mean_costs(rng, count, arrays, repeats):
    """`(noises, methods)`: FDLS with each number of inner iterations, then `toa`."""
    sensors, sources = rng.uniform(0, 1, (arrays, count, 2)), rng.uniform(0, 1, (arrays, 1, 2))
    emissions = rng.uniform(-LATEST_EMISSION, LATEST_EMISSION, (arrays, 1))
    exact = emissions + np.linalg.norm(sensors - sources, axis=2)
    array = np.tile(np.arange(arrays).repeat(repeats), len(NOISES))
    trials = rng.normal(exact[array], np.repeat(NOISES, arrays * repeats)[:, None]), sensors[array]
    costs = [
        run_method("fdls", *trials, start=START, iterations=ITERATIONS, inner_iterations=s).costs
        for s in INNER_ITERATIONS
    ]
    costs.append(run_method("toa", *trials).costs)
    return np.reshape(costs, (len(costs), len(NOISES), -1)).mean(axis=2).T


def main():
    options = parse_options(__doc__)
    rng = np.random.default_rng(options.seed)
    arrays, repeats = (50, 50) if options.full else (30, 1)
    rows = []
    for count, paper in PAPER.items():
        found = mean_costs(rng, count, arrays, repeats)
        for noise, theirs, ours in zip(NOISES, paper, found, strict=True):
            beside = [f"{a or '-'} / {b:.2g}" for a, b in zip(theirs, ours, strict=False)]
            rows.append([count, f"{noise:g}", *beside, f"{ours[-1]:.2g}"])
    print_table(
        f"Mean final cost, paper / micmap, over {arrays} arrays x {repeats} draws of the noise",
        ["sensors", "noise", "FDLS s=15", "FDLS s=30", "toa"],
        rows,
    )


if __name__ == "__main__":
    main()
