"""Stage games. Nothing here knows of steps, states or learning."""
