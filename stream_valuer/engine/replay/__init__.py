"""Counting a file once: resuming it, recognising a copy, and refusing the wrong file."""
