"""Heterogeneous stochastic FEM."""
