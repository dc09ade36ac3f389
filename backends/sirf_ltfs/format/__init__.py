"""LTFS 2.4 volumes in tape images. Nothing here knows of containers, catalogs or stores."""
