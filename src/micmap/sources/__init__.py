"""Locate sources from arrival times at microphones whose positions are known."""

from micmap.sources.bare import run_method, sample_variance
from micmap.sources.locating import locate_sources
from micmap.sources.methods import METHODS

__all__ = ["METHODS", "locate_sources", "run_method", "sample_variance"]
