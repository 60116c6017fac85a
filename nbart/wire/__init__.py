"""Messages as bytes. The only room that imports protobuf."""
