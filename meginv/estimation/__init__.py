"""The two estimators, `spectral` and `time_domain`, and what they share. Arrays in, arrays out."""
