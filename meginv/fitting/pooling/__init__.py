"""From the scans of a cohort to the prior that they share."""
