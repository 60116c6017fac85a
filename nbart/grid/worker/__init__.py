"""What runs on a worker: its node, and the replicas that the backend brings it."""
