"""``tend``: the other verbs, run over each configured collection with nobody watching."""
