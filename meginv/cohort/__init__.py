"""Old import paths that released examples use. The code is in `meginv.workflows.cohort`."""
