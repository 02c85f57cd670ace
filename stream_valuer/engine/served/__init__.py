"""Served rankings and their feedback: ingest, the join, and values."""
