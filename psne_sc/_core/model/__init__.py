"""From counts to each sample's factors: survey > genes > rank > fit > model > batches."""
