"""Making parity, keeping it up, and mending from it."""
