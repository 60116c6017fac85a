"""What runs beside every node, a worker's or the driver's: it holds values, and moves them."""
