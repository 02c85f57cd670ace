"""The mathematics of the games: rankings in, values out, and no I/O."""
