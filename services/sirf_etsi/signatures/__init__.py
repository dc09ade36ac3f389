"""Validating CAdES and PAdES signatures, for the goal pds."""
