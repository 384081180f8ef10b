"""Policies, episodes, and exact planning in known games."""
