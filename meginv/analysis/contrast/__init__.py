"""Whether fits differ between groups or conditions, or change with a number."""
