"""The LTFS back ends, for mounted tapes and for tape images. ``sirf_ltfs.tape`` is the API."""
