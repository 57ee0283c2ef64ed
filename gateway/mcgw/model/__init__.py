"""Identities, checks and the rule language. No I/O and no clock."""
