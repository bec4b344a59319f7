"""Similarity of fits within and between people."""
