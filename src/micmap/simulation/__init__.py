"""Scenes with a known truth: rendered rooms, arrival tables, and the accuracy a layout allows."""

from micmap.simulation.planning import Plan, plan
from micmap.simulation.simulating import SimulatedTable, Simulation, simulate, simulate_table
from micmap.simulation.truth import Truth

__all__ = ["Plan", "SimulatedTable", "Simulation", "Truth", "plan", "simulate", "simulate_table"]
