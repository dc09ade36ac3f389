"""The finding aid: a local record of which containers hold what, for when they are on a shelf."""
