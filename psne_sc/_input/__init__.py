"""The one place that turns whatever a user holds, and asks for, into checked counts and options."""
