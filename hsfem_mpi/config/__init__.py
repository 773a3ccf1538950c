"""From the problem file to plain objects. No other layer reads its keys."""
