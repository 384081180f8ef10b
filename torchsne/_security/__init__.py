"""From a table of targets, and a log of attacks, to a security game, a coverage and a roster."""
