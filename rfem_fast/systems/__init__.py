"""Internal: each equation's `DiscreteSystem`. Importing this makes them known to the drivers."""

from .diffusion.system import DiffusionSystem
from .mixed.elasticity import ElasticSystem
from .mixed.stokes import StokesSystem
from .plate.system import PlateSystem

__all__ = ["DiffusionSystem", "ElasticSystem", "PlateSystem", "StokesSystem"]
