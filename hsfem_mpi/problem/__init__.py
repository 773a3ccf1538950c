"""The problem file and its discrete form."""
