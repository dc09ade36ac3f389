"""Where the service tells its operator of things."""

import logging

log = logging.getLogger("sirf.etsi")
