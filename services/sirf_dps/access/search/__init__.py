"""Search over METS documents: Lucene's syntax, answered from SQLite's full-text index."""
