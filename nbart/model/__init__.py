"""Terms, manifests, messages and certificates: frozen values and their rules."""
