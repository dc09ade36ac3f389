"""Access to what is preserved: the REST interface, search, and dissemination packages (DIPs).

``Access`` says how to wire it in. It is imported on first use, so that a command can take
``access_options`` from here without the extra ``dps``.
"""

from typing import TYPE_CHECKING, Any

from sirf_dps.access.options import AccessOptions, access_options

if TYPE_CHECKING:
    from sirf_dps.access.service import Access

__all__ = ["Access", "AccessOptions", "access_options"]


def __getattr__(name: str) -> Any:
    if name != "Access":
        raise AttributeError(name)
    from sirf_dps.access.service import Access

    return Access
