"""The paper's simulation, and loaders for public data sets whose tasks have several labels."""

from tlmtl.datasets.loaders import load_beijing, load_ccds, load_restaurant, load_student
from tlmtl.datasets.simulation import Simulation, make_simulation

__all__ = ["Simulation", "load_beijing", "load_ccds", "load_restaurant", "load_student", "make_simulation"]
