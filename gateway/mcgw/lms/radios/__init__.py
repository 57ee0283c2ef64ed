"""What radios send, and what they are sent."""
