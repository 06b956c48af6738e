"""Self-calibration: microphone positions and clocks from a table of arrival times."""

from micmap.selfcal.solving import METHODS, solve
from micmap.selfcal.uncertainty import Bound, cramer_rao_bound

__all__ = ["METHODS", "Bound", "cramer_rao_bound", "solve"]
