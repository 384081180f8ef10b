"""The parts of the search among the mixed equilibria of several followers. `batch.py` leads it."""
