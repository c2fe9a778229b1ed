"""Constructions: rotations of the normals that put the important directions first."""
