"""Pools: homes whose workers come by invitation. `members/from_pool.py` is the driver's side.

The operator's commands use `operating`, and `nbart work` starts at `working`. See docs/pools.md.
"""
