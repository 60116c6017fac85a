"""`Grid(cache=...)`: agreed results on the disk, found by a digest of the calls that made them.

    keys        a call's key, from its function, its arguments and its inputs
    digests     the digest of one Python value, and the modules that it names
    code        the digest of a code object, and what it imports
    modules     those modules' sources, and the sources of all that they import
    installed   the versions of installed packages
    store       the folder

`driver/executor/lookups.py` puts these between the caller and the engine.
"""


class NoKey(Exception):
    """It is in doubt what a call depends on, so it is neither looked up nor kept."""
