"""Writing a system's files: what `init`, `certs`, `partner` and the demo share."""
