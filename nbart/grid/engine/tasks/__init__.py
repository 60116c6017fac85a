"""How a task gets from its submission to an agreed result."""
