"""The REST interface, version 2.0."""
