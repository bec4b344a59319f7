"""The network under white noise alone, as the paper has it. Its filter can follow a network that saturates."""
