"""The gateway's files, and the snapshot that they load into."""
