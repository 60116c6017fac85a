"""What the driver decides, as a state machine without I/O. Start with `engine.py`."""
