"""The gateway: mapping, policy, disclosure, audit and administration."""
