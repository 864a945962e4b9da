"""Types too rare for the rate model, found by the genes that they raise together."""
