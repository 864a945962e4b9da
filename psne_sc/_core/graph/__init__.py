"""From factors or counts to a graph: divergence > neighbors (or partition) > affinities."""
