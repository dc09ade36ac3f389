"""Mounts an image through FUSE, so that it behaves as a mounted tape does."""
