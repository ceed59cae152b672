"""Structure from motion: from matches to an adjusted model, one stage a file. `pipeline` runs them."""
