"""What runs inside a ChildProcess. It imports little, so that a child starts soon and is small."""
