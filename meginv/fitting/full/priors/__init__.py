"""What is assumed before the data are seen, with strengths that are learned from them."""
