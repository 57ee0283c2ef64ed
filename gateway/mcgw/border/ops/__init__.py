"""What operators ask of a gateway: status, explanations and checks."""
