"""Triangle meshes, and the bundled template cortex and head."""
