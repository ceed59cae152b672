"""From a solver's answer to a derivation; the floating-point check; certificates and their files."""
