"""Forms in which results leave: listings, checksum lists, PREMIS and HTML pages."""
