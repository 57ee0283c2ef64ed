"""Our IDs, and what each partner sees instead."""
