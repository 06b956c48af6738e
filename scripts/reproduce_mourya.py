"""Figure 1 of Mourya, Salim, Bianchi and Richard: sonar receivers track a target on a spiral.

The paper shows curves and gives no numbers, so its findings are set beside the errors in words.
"""

import numpy as np
from reproduction import new_figure, parse_options, print_table, save_figure

import micmap

SETTLING = 20  # Samples left out of the error.
PAPER = {
    ("synchronous", "with"): "tracks well",
    ("asynchronous", "with"): "about as well, after a lag",
    ("synchronous", "without"): "inaccurate",
    ("asynchronous", "without"): "inaccurate",
}


def draw(tracks, path):
    figure, (history, plan) = new_figure(columns=2)
    for (schedule, cone), (track, *_) in tracks.items():
        history.semilogy(track.errors, label=f"{schedule}, {cone} the cone")
        if cone == "with":
            plan.plot(*track.positions.T, ".", label=schedule)
    plan.plot(*track.echoes.true_positions.T, "k", linewidth=0.6, label="truth")
    history.set(xlabel="sample", ylabel="error (m)", title="Compare the paper's Figure 1a")
    plan.set(xlabel="x (m)", ylabel="y (m)", title="Compare its Figure 1b", aspect="equal")
    history.legend(fontsize="small")
    plan.legend(fontsize="small")
    save_figure(figure, path)


def main():
    options = parse_options(__doc__, figure="the errors and the tracks")
    seeds = range(options.seed, options.seed + (20 if options.full else 1))
    tracks = {
        (schedule, cone): [
            micmap.track(asynchronous=schedule == "asynchronous", cone=cone == "with", seed=seed)
            for seed in seeds
        ]
        for schedule, cone in PAPER
    }
    rows = []
    for setting, finding in PAPER.items():
        errors = [np.sqrt(np.mean(track.errors[SETTLING:] ** 2)) for track in tracks[setting]]
        rows.append([*setting, finding, np.mean(errors), np.max(errors)])
    print_table(
        f"RMS error in metres after the first {SETTLING} samples, over {len(seeds)} run(s)",
        ["schedule", "cone constraint", "paper", "mean", "worst run"],
        rows,
    )
    if options.output:
        draw(tracks, options.output)


if __name__ == "__main__":
    main()
