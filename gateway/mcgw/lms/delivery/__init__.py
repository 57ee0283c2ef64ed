"""From the log to each subscriber's stream."""
