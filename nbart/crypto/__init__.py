"""Keys, tagged hashes and signatures."""
