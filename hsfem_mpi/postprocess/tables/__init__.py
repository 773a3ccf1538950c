"""The tables that the commands print, and the same figures as JSON."""
