"""A container on a store: opening it, reading what it holds, and committing changes."""
