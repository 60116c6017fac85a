"""What `Source` and `Assembly` are made of: streams, archives, drafts and outputs."""
