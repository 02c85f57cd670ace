"""Measurements of speed and error on real corpora. Not part of the installed package."""
