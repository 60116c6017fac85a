"""A node that takes requests: from a grid's driver, or from the clients of `nbart serve`."""
