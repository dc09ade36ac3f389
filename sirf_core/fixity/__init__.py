"""Checking stored bytes, and keeping what the checks find."""
