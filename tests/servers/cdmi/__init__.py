"""A strict CDMI server for tests, with a switch for each known fault of real servers."""

from tests.servers.cdmi.quirks import MODES, Quirks
from tests.servers.cdmi.server import CdmiServer

__all__ = ["MODES", "CdmiServer", "Quirks"]
