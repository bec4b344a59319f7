"""The network under white noise alone, as in the paper. Its filter can follow a network that saturates."""
