"""The only code that knows AnnData, MuData and tables. A call reads its object once."""
