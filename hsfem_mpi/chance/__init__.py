"""Laws, sample rules and random fields."""
