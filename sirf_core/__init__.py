"""SIRF preservation containers on tape, in clouds and in folders. docs/python.md is the guide.

``__init__.pyi`` lists the public names. Each is imported on first use, so that the command line
starts quickly.
"""

import lazy_loader

from sirf_core._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
