"""The options of the public calls: their meanings, checks and defaults."""
