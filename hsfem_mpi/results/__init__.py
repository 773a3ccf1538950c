"""From solutions to the statistics that a result holds."""
