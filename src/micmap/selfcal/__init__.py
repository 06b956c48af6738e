"""Self-calibration: microphone positions and clocks from a table of arrival times.

`solve` does the whole job. The stages of Wang et al. and their baselines can be called alone:
`pseudo_toa`, `estimate_timing` (Algorithm 1), `recover_geometry` (Algorithm 2, and with true times
of flight Crocco's method), `low_rank_chain` (both, unrefined) and the Ono-style `ono`.
"""

from micmap.selfcal.bound import Bound, cramer_rao_bound
from micmap.selfcal.papers.ono import ono
from micmap.selfcal.papers.wang_geometry import Layout, low_rank_chain, recover_geometry
from micmap.selfcal.papers.wang_timing import Timing, estimate_timing, pseudo_toa
from micmap.selfcal.solving import METHODS, solve

__all__ = [
    "METHODS",
    "Bound",
    "Layout",
    "Timing",
    "cramer_rao_bound",
    "estimate_timing",
    "low_rank_chain",
    "ono",
    "pseudo_toa",
    "recover_geometry",
    "solve",
]
