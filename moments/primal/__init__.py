"""Finding points: extraction, local search, polishing and rays. Nothing here proves a bound."""
