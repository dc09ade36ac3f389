"""The configuration: named locations, the collections that they hold, and how ``tend`` runs."""
