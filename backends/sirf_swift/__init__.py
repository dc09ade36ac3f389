"""The OpenStack Swift back end, and fixity checks inside Swift by storlet."""
