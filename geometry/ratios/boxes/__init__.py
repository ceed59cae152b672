"""Branch and bound for Σ‖Aᵢz‖²/‖Bᵢz‖² where cubic forms vanish: Sampson's error, and a calibrated camera's."""
