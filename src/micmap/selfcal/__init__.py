"""Self-calibration: microphone positions and clocks from a table of arrival times.

`solve` does the whole job. The stages of Wang et al. and their baselines can be called alone:
`pseudo_toa`, `estimate_timing` (Algorithm 1), `recover_geometry` (Algorithm 2, and with true times
of flight Crocco's method), `low_rank_chain` (both, unrefined) and `ono`.
"""

from micmap.selfcal.auxiliary import ono
from micmap.selfcal.factoring import Layout, low_rank_chain, recover_geometry
from micmap.selfcal.solving import METHODS, solve
from micmap.selfcal.timing import Timing, estimate_timing, pseudo_toa
from micmap.selfcal.uncertainty import Bound, cramer_rao_bound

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
