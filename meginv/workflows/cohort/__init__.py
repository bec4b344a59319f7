"""Many inputs to many result files: in parallel, resumably, and with nothing lost."""
