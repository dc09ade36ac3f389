"""The parts of a container that is kept open."""
