"""The event loop, and the public Node that drives the machines over real sockets and disks."""
