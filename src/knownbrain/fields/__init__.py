"""Displacement fields: warping, composition, inversion, Jacobians, and matching a Jacobian."""
