"""Talking to a cluster through kafka-python."""
