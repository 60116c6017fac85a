"""From an outcome's bytes to its parts. Nothing that the bytes name is imported or called."""
