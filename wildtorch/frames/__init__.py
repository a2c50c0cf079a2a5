"""Further frames of one scene: their drift, what moved in them, and their mean."""
