"""Spaces of states and measurements that are not plain vectors: angles, attitudes and poses.

A point is a flat vector of `size` numbers. An error, a noise and a covariance have `dim` entries.
"""

from jaxkf.manifolds.base import Manifold
from jaxkf.manifolds.flat import Angle, Vector
from jaxkf.manifolds.groups import SE2, SE3, SE23, SO3
from jaxkf.manifolds.product import Product

__all__ = ["SE2", "SE3", "SE23", "SO3", "Angle", "Manifold", "Product", "Vector"]
