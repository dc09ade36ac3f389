"""Moving bytes between containers, and out of them."""
