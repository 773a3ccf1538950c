"""The tables that say how to compute: [basis] and [parallel]."""
