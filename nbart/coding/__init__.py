"""Reed-Solomon coding: zfec defines the code, and ISA-L computes it faster."""
