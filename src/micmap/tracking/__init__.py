"""Distributed optimisation on a graph, and sonar tracking with it (Mourya et al.)."""

from micmap.tracking.network import Network
from micmap.tracking.records import Echoes, Track
from micmap.tracking.spiral import spiral
from micmap.tracking.tracker import track_target

__all__ = ["Echoes", "Network", "Track", "spiral", "track_target"]
