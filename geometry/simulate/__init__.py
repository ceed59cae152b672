"""Simulated data with known answers, for tests, benchmarks and experiments."""

from geometry.simulate.pose_graph import pose_graph
from geometry.simulate.scene import disturbed, scene
from geometry.simulate.two_view import SimulatedPair, two_views
from geometry.simulate.wand import SimulatedWand, wand

__all__ = ["SimulatedPair", "SimulatedWand", "disturbed", "pose_graph", "scene", "two_views", "wand"]
