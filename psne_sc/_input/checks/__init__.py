"""Checks of what was read: plain arrays and columns in, errors and warnings out."""
