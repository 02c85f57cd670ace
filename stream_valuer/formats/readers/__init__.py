"""One reader for each file format. A reader yields unchecked batches and checks no cell."""
