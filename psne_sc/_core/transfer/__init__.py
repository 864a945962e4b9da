"""What carries over between samples: across batches, to new samples, and from labels."""
