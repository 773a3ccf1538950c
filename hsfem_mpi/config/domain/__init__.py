"""The tables that describe the body: its mesh, boundary, terms and quantities."""
