"""Problems, their readers, and derivations about them."""
