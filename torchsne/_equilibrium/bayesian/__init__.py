"""One commitment against a follower of unknown type."""
