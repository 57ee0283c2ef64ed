"""The other direction: a scripted partner, and judging the client that calls it."""
