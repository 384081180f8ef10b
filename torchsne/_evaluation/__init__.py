"""The verdict on a log: how a policy compares with the logged play, and how sure that is."""
