"""The location management server and its stores."""
