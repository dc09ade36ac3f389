"""Serving FUSE mounts: the read-only view of a container, and what any mount needs."""
