"""Making, checking and copying stores, and writing value files."""
