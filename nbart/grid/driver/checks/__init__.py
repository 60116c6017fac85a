"""The driver's part when replicas differ, or when a result goes unchecked.

fetching    gets the bytes that a replica has voted for
comparing   tells the engine whether two results are within a tolerance
disputes    says where results differ, and keeps a record of that
suspects    names what rests on the word of a domain that has been caught
"""
