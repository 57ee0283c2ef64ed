"""The library for dispatch software and radios."""
