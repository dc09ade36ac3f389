"""What ``sirf tape`` does, as Python calls. They work on any LTFS image, container or not."""

from sirf_ltfs.format.blank import Formatted, format_image
from sirf_ltfs.format.check import CheckReport, check_image
from sirf_ltfs.format.convert import pack_image, unpack_image
from sirf_ltfs.format.extract import ExtractReport, extract_image
from sirf_ltfs.format.index import Finding
from sirf_ltfs.format.listing import Entry, Generation, Listing, generations
from sirf_ltfs.mount.process import mount_image, unmount_image

__all__ = [
    "CheckReport",
    "Entry",
    "ExtractReport",
    "Finding",
    "Formatted",
    "Generation",
    "Listing",
    "check_image",
    "extract_image",
    "format_image",
    "generations",
    "mount_image",
    "pack_image",
    "unmount_image",
    "unpack_image",
]
