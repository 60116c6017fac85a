"""What a node keeps on disk: the state folder, block files and logs."""
