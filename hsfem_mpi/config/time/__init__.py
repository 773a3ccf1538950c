"""The [time] table, dates, and functions of time."""
