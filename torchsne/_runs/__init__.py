"""A run's folder: its config, checkpoint, curves and pictures, and the loop that keeps them."""
