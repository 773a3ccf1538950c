"""The hsfem command."""
