"""Steps that rewrite a problem and take its points back. Each can write the lemmas that justify it."""
