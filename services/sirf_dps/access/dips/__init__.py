"""Dissemination information packages (DIPs): making them, and keeping them for a while."""
