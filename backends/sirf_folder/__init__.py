"""The folder back end: one file per object."""

from sirf_folder.store import FolderStore

__all__ = ["FolderStore"]
