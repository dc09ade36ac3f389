"""Plain data: the SIRF Level 1 catalog, and the entries and events that operations work with."""
