"""Logged play: datasets, their rows, and the counts that they add up to."""
