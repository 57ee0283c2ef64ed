"""Who may see whom, and on which terms."""
