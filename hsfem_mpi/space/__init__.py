"""Meshes and P1 finite elements."""
