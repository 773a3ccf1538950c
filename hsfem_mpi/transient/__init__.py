"""Functions of time, and how a few solves at shifts stand for all of them."""
