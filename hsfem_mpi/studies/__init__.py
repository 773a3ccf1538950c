"""Plain sampling, validation, the Monte Carlo correction and spectra."""
