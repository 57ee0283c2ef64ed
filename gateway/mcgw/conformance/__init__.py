"""The interop harness."""
