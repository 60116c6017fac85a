"""Finding what the auditor was given, and reading it as it may have been copied."""
