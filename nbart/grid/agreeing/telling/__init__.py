"""Saying where two values differ, and what may be the cause. No vote depends on any of this."""
