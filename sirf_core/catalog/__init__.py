"""The catalog's JSON and XML forms."""

from sirf_core.catalog.codec import read_catalog, write_catalog

__all__ = ["read_catalog", "write_catalog"]
