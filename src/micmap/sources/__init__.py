"""Locate sources from arrival times at microphones whose positions are known."""

from micmap.sources.locating import METHODS, locate_sources

__all__ = ["METHODS", "locate_sources"]
