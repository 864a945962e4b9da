"""What features that were held out say of clusters, of their markers and of a map."""
