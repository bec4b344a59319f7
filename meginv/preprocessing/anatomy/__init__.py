"""Head models, the atlas and lead fields."""
