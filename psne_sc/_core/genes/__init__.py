"""Single genes: which ones mark a group, and their rates in each sample."""
