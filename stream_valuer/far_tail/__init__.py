"""The `far` tail: an estimate of what the documents beyond a query's K* nearest are worth."""
