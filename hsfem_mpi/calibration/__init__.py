"""From a problem with observations to one whose samples are those of its posterior."""
