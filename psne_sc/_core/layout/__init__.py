"""From affinities to coordinates. Points are float32, held as dimensions x samples."""
