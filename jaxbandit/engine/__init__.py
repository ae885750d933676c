"""Runs algorithms on arms. Private: use `simulate`, `sweep`, `compare` and `trace`."""
