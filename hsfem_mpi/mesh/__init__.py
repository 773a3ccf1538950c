"""Simplex meshes: boxes, cleaning, and finding points."""
