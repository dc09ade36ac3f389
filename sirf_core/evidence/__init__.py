"""Time-stamps (RFC 3161) and evidence records (RFC 4998 and RFC 6283)."""
