"""The three roles as state machines: no socket, file, clock, thread or randomness."""
