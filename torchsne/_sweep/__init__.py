"""Seeds times a grid of settings."""
