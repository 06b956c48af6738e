"""Figure 8 of Wang et al.: error against the noise on the delays, with the Cramér-Rao bound.

"refined" is the low-rank chain followed by the Ono-style iteration, as in the paper; "default" is
micmap.calibrate. The paper gives curves, so what its text says of them heads each table.
"""

import numpy as np
from reproduction import new_figure, parse_options, print_table, save_figure
from wang import (
    LOST,
    PAPERS_EFFORT,
    QUICK_EFFORT,
    layout_error,
    log_mean,
    papers_methods,
    random_layout,
)

import micmap

PAPER = {
    8: "low-rank is slightly worse than Ono; refined is best, but far from the bound",
    10: "Ono is worst, then low-rank; refined is close to the bound",
    12: "Ono is worst, then low-rank; refined is close to the bound",
    15: "Ono is worst, then low-rank; refined all but lies on the bound",
}
NOISES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)  # s
QUICK_SIZES = (10, 15)
QUICK_NOISES = NOISES[:4]
QUICK_TRIALS = 8
DEFAULT_TRIALS = 40  # The most for micmap's default, which is no part of the paper's experiment.
NOISELESS = 1e-3  # Of the others' noise; it stands for 0, which the bound cannot take.


def mean_errors(size, noise, effort, seeds):
    truths = [random_layout(size, size, seed) for seed in seeds]
    # The noise is on the delays after the first microphone, so that one has none of its own.
    noises = np.r_[NOISELESS * noise, np.full(size - 1, noise)]
    pairs = list(zip(truths, seeds, strict=True))
    tables = [np.random.default_rng(seed).normal(t.arrival_times, noises) for t, seed in pairs]
    defaults, bounds = [], []
    for times, (truth, seed) in zip(tables[:DEFAULT_TRIALS], pairs, strict=False):
        found = micmap.calibrate(times, drift="off", seed=seed)
        defaults.append(layout_error(found.mic_positions, found.source_positions, truth))
    for truth in truths:
        bound = micmap.cramer_rao_bound(truth.mic_positions, truth.source_positions, noises)
        bounds.append(np.r_[bound.mic_std, bound.source_std].mean())
    ours = {"default": log_mean(defaults), "bound": log_mean(bounds)}
    return papers_methods(tables, truths, effort, seeds[0]) | ours


def draw(results, path):
    figure, panels = new_figure(columns=len(results))
    for panel, (size, by_noise) in zip(panels, results.items(), strict=True):
        for method in next(iter(by_noise.values())):
            errors = [min(errors[method], LOST) for errors in by_noise.values()]
            panel.loglog(list(by_noise), errors, "k--" if method == "bound" else "o-", label=method)
        panel.set(xlabel="noise (s)", ylabel="error (m)", title=f"{size} x {size}")
    panels[0].legend(title="Compare the paper's Figure 8", fontsize="small")
    save_figure(figure, path)


def main():
    options = parse_options(__doc__, figure="the error against the noise", lengthy=True)
    sizes, noises, trials, effort = (
        (tuple(PAPER), NOISES, 200, PAPERS_EFFORT)
        if options.full
        else (QUICK_SIZES, QUICK_NOISES, QUICK_TRIALS, QUICK_EFFORT)
    )
    seeds = range(options.seed, options.seed + (options.trials or trials))
    results = {}
    for size in sizes:
        results[size] = {noise: mean_errors(size, noise, effort, seeds) for noise in noises}
        print_table(
            f"{size} x {size}: error in mm over {len(seeds)} trials. Paper: {PAPER[size]}",
            ["noise, µs", *results[size][noises[0]]],
            (
                [f"{1e6 * noise:g}", *(1e3 * error for error in errors.values())]
                for noise, errors in results[size].items()
            ),
        )
    if options.output:
        draw(results, options.output)


if __name__ == "__main__":
    main()
