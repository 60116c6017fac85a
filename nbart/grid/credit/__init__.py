"""Statements of credit: the driver has them signed and sent, and each worker keeps its own."""
