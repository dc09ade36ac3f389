"""What object stores have in common: locations, parts, ranges and broken connections."""
