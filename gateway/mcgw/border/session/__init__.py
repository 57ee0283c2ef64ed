"""One call's dealings with one partner."""
