"""Monte Carlo values, for games that have no fast exact algorithm."""
