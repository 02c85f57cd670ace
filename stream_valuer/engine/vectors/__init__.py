"""Queries with vectors: ingest, live values, settling, and exact values in one shot."""
