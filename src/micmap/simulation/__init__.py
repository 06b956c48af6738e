"""Scenes with a known truth: rendered rooms and arrival tables."""

from micmap.simulation.simulating import SimulatedTable, Simulation, simulate, simulate_table
from micmap.simulation.truth import Truth

__all__ = ["SimulatedTable", "Simulation", "Truth", "simulate", "simulate_table"]
