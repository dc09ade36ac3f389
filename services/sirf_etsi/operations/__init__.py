"""The eight operations. Each takes a ``Call`` and a request, and returns a reply."""
