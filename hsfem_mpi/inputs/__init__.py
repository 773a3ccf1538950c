"""Readers of what users write: text, tables, arrays and formulas."""
