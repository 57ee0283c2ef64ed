"""The audit log: writing, verifying and searching it."""
