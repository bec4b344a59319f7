"""Where an E/I network goes when no noise drives it."""
