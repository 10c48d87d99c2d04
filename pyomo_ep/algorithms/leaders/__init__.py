"""Games in which some players move first, and games in which a variable equals a dual."""
