"""Runs a pipeline: tasks, back-pressure, checkpoints, recovery. Knows no particular plugin."""
