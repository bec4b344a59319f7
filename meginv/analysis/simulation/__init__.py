"""Simulated networks, scans and recordings."""
