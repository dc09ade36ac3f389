"""Recovery in three steps: ``diagnosis`` and ``plan`` only read, and ``apply`` writes."""
