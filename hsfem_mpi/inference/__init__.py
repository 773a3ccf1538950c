"""Conditioning on measurements: the likelihood, and the sampler of the posterior."""
