"""The interop harness. It judges a peer by what crosses the wire, against the .proto comments."""
