"""How an agreed value gets to where it is wanted, and stays safe there."""
