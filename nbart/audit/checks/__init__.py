"""The checks: of one log, of one transfer, of many, and of a certificate with its value."""
