"""What is read off a single fit: flags, values by region and network, and exports."""
