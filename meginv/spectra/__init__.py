"""What a scan can tell a fit: its usable stretches and frequencies, and their cross-spectra."""
