"""What the reproduce_wang_*.py scripts share: the paper's set-up, methods and measure of error.

L. Wang, T.-K. Hon, J. D. Reiss and A. Cavallaro, "Self-localization of ad-hoc arrays using time
difference of arrivals", IEEE Transactions on Signal Processing, 2016, section VII.
"""

from typing import NamedTuple

import numpy as np

from micmap import selfcal
from micmap.geometry import aligned_errors
from micmap.simulation import Truth, simulate_table

ROOM = [10.0, 10.0, 3.0]
LOST = 3.0  # m; the paper's figures stop here, and a point left without a position counts as this.


class Effort(NamedTuple):
    starts: int  # Of Algorithm 1.
    ono_iterations: int


PAPERS_EFFORT = Effort(starts=1000, ono_iterations=200_000)
QUICK_EFFORT = Effort(starts=48, ono_iterations=10_000)


def random_layout(mics: int, sources: int, seed: int) -> Truth:
    """Section VII-A: points uniform in the whole room, and exact arrivals on unrelated clocks."""
    everywhere = {"low": [0, 0, 0], "high": ROOM}
    scene = {
        "room": {"size": ROOM, "rt60": 0},
        "microphones": everywhere,
        "devices": {"count": mics},
        "sources": everywhere | {"count": sources},
    }
    return simulate_table(scene, seed=seed).truth


def layout_error(mics, sources, truth: Truth) -> float:
    """Equation (42): the mean error of microphones and sources, aligned together."""
    found = np.vstack([mics, sources])
    if np.isnan(found).all():
        return LOST
    errors = aligned_errors(found, np.vstack([truth.mic_positions, truth.source_positions]))
    return float(np.nan_to_num(errors, nan=LOST).mean())


def log_mean(errors) -> float:
    """Equation (43): the geometric mean, which a few lost trials do not swamp."""
    return float(np.exp(np.log(errors).mean()))


def papers_methods(times, truth: Truth, effort: Effort, seed: int) -> dict[str, float]:
    """The errors of the paper's "Ono", "Proposed" and "Proposed + refinement"."""
    common = {"speed_of_sound": truth.speed_of_sound, "seed": seed}
    low_rank = selfcal.low_rank_chain(times, starts=effort.starts, **common)
    layouts = {
        "Ono": selfcal.ono(times, iterations=effort.ono_iterations, **common),
        "low-rank": low_rank,
        "refined": selfcal.ono(times, start=low_rank, iterations=effort.ono_iterations, **common),
    }
    return {name: layout_error(*layout, truth) for name, layout in layouts.items()}
