"""Seeded command sequences, and the means to compare how two servers answer them."""
