"""The files that people and other systems write."""
