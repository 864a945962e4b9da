"""Our entries in an AnnData or MuData: their format, and how they are written and read."""
