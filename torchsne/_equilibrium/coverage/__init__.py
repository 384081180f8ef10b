"""Security games, in which a commitment is each target's chance of being covered."""

UNCOVERED = 0
COVERED = 1
