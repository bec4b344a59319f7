"""Stimulating and lesioning a fitted network."""
