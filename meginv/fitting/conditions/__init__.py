"""What changes between the conditions of a task, around the one model that they share."""
