"""What is worked out from finished fits."""
