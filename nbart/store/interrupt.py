"""Stopping a long job on another thread."""

from nbart.errors import Cancelled


class Interrupt:
    """Long jobs call `check` at every stripe, so a node stops promptly however large the value."""

    def __init__(self) -> None:
        self.raised = False

    def check(self) -> None:
        if self.raised:
            raise Cancelled("the transfer was stopped.")
