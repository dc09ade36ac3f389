"""What a container's parity is, and what it could mend. Nothing here writes to a store."""
