"""Coupled solves: the same sample of a problem and of one that is nearer to its limit."""
