"""Algorithms that give a game's exact values."""
