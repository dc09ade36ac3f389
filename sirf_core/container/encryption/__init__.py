"""The layer that encrypts what a container stores, and the sums that can be checked without it."""
