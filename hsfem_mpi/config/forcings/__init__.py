"""Forcings as a problem file, a table or a call gives them."""
