"""What the engine knows, and the changes to it that all its parts make."""
