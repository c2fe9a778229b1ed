"""The path from which release 0.1 told users to import `Curve`."""

from jaxasian._curves.curve import Curve

__all__ = ["Curve"]
