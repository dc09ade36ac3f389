"""From a SIP in ``/transfer`` to its report, and to an AIP if it is accepted."""
