"""Sharing each partition's state, and the corpus's changes, among a group's workers."""
