"""Several modalities of the samples: each is fitted by itself, and their divergences add up."""
