"""How the points of a study are run: its parts, their stages and costs, and the store."""
