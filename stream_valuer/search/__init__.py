"""Finding the documents nearest to a query: indexes, and the full exact ranking."""
