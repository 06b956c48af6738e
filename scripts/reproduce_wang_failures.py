"""Figures 4 to 6 of Wang et al.: how often the low-rank timing search fails on exact tables.

A trial fails unless Algorithm 1 converges globally, and to the true times of flight. The last
column counts the tables on which micmap's default leaves a mean error above 1 mm. The paper gives
curves, so its column holds what its text says of them.
"""

import numpy as np
from matplotlib import colormaps
from reproduction import new_figure, parse_options, print_table, save_figure
from wang import layout_error, random_layout

import micmap
from micmap.geometry import distances
from micmap.selfcal import estimate_timing

EXACT = 1e-3  # m; the accuracy that the paper calls enough.
PAPER = {
    (5, 20): "always fails",
    (6, 15): "often fails",
    (8, 8): "2000 to 10000 starts",
    (10, 10): None,
    (12, 12): "1 to 10 starts",
    (15, 15): "rarely fails",
    (20, 25): "0.5% fail",
}
QUICK_TRIALS = 10
STARTS = 10_000
ALL_MICS = [*range(5, 16), 20]
ALL_SOURCES = [*range(5, 16), 20, 25]


def trial(mics, sources, seed):
    """Whether Algorithm 1 failed, the starts that it took, and whether the default failed."""
    truth = random_layout(mics, sources, seed)
    timing = estimate_timing(truth.arrival_times, starts=STARTS, seed=seed)
    paths = distances(truth.source_positions, truth.mic_positions)
    true = np.abs(truth.speed_of_sound * timing.flight_times - paths).mean() < EXACT
    try:
        found = micmap.calibrate(truth.arrival_times, drift="off", seed=seed)
        default_failed = layout_error(found.mic_positions, found.source_positions, truth) > EXACT
    except micmap.InputError:  # Fewer arrivals than unknowns.
        default_failed = True
    return not (timing.converged and true), timing.starts, default_failed


def print_grid(title, results, column):
    rows = (
        [mics, *(round(100 * results[mics, n][:, column].mean()) for n in ALL_SOURCES)]
        for mics in ALL_MICS
    )
    print_table(title, ["microphones / sources", *map(str, ALL_SOURCES)], rows)


def draw(results, path):
    figure, (failures, starts) = new_figure(columns=2)
    counts = sorted({mics for mics, _ in results})
    for axes in (failures, starts):
        axes.set_prop_cycle(color=colormaps["turbo"](np.linspace(0.03, 0.97, len(counts))))
    for count in counts:
        sizes = [size for size in results if size[0] == count]
        sources = [size[1] for size in sizes]
        failures.plot(sources, [100 * results[s][:, 0].mean() for s in sizes], "o-", label=count)
        starts.semilogy(sources, [np.median(results[s][:, 1]) for s in sizes], "o-")
    failures.set(xlabel="sources", ylabel="failures (%)", title="Compare the paper's Figure 4")
    starts.set(xlabel="sources", ylabel="median starts", title="Compare its Figure 6")
    failures.legend(title="microphones", fontsize="small", ncols=2)
    save_figure(figure, path)


def main():
    options = parse_options(__doc__, figure="the failure rates and the starts", lengthy=True)
    sizes = [(m, n) for m in ALL_MICS for n in ALL_SOURCES] if options.full else list(PAPER)
    trials = options.trials or (1000 if options.full else QUICK_TRIALS)
    seeds = range(options.seed, options.seed + trials)
    results = {size: np.array([trial(*size, seed) for seed in seeds]) for size in sizes}
    print_table(
        f"{trials} exact tables of each size, at most {STARTS} starts each",
        ["microphones", "sources", "paper", "fail", "starts: 10%, median, 90%", "default fails"],
        (
            [
                *size,
                said,
                f"{results[size][:, 0].mean():.1%}",
                ", ".join(f"{n:.0f}" for n in np.quantile(results[size][:, 1], [0.1, 0.5, 0.9])),
                f"{results[size][:, 2].mean():.1%}",
            ]
            for size, said in PAPER.items()
        ),
    )
    if options.full:
        print_grid("Algorithm 1 fails, %", results, 0)
        print_grid("The default fails, %", results, 2)
    if options.output:
        draw(results, options.output)


if __name__ == "__main__":
    main()
