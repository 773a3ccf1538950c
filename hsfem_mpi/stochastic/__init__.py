"""Distributions, sample rules and random fields."""
