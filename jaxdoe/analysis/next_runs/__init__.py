"""The next experiment, from what the last one has shown."""
