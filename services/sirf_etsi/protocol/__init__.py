"""Requests and replies, and their two bindings. Nothing here knows of containers."""
