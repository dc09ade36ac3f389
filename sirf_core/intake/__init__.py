"""Where material comes from: file trees, streams, archives, bags and checksum lists."""
