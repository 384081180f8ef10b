"""Heads: the expected next value and its uncertainty, from known transitions or from data."""
