"""Our entries in an AnnData: their format, their reuse, and maps as references."""
