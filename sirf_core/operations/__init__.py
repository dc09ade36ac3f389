"""The public verbs and their results: one file for each, named like its command."""
