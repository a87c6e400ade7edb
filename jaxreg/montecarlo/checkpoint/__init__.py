"""Storing a run on disk, and resuming it."""
