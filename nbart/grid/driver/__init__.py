"""What runs in the caller's process: the engine's loop, the observer, and the futures."""
