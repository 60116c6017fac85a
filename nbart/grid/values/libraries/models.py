"""SciPy's trees and splines, which hold memory that they have not written, or addresses."""

import sys
from typing import Any

from nbart.grid.values.sections import PROTOCOL

_NODE_WORDS = 9
_AXIS, _SPLIT, _ADDRESSES, _CHILDREN = 0, slice(2, 3), slice(5, 7), slice(7, 9)
_SPLINE_PARTS = 14


def kd_tree(thing: Any) -> Any:
    """Each node has its children's addresses, which SciPy finds again when it loads the tree."""
    make, arguments, state, *rest = reduced = thing.__reduce_ex__(PROTOCOL)
    nodes = state[0] if type(state) is tuple else None
    if nodes is None or getattr(nodes, "nbytes", None) != thing.size * _NODE_WORDS * 8:
        return reduced
    words = (nodes := nodes.copy()).view("i8").reshape(-1, _NODE_WORDS)
    leaves = words[:, _AXIS] == -1
    words[:, _ADDRESSES] = words[leaves, _SPLIT] = words[leaves, _CHILDREN] = 0
    return make, arguments, (nodes, *state[1:]), *rest


def spline(thing: Any) -> Any:
    """FITPACK leaves most of two work arrays unwritten. What `set_smoothing_factor` reads stays."""
    make, arguments, state, *rest = reduced = thing.__reduce_ex__(PROTOCOL)
    data: Any = state.get("_data", ()) if type(state) is dict else ()
    if len(data) != _SPLINE_PARTS or data[11] is None:
        return reduced
    *head, sums, counts, status = data
    degree, smoothing, knots = data[5:8]
    numpy = sys.modules["numpy"]
    kept_sums, kept_counts = numpy.zeros_like(sums), numpy.zeros_like(counts)
    intervals = knots - 2 * degree - 1
    # It does not count an interpolating spline's points, and starts afresh from a polynomial.
    if smoothing > 0 and intervals > 1:
        kept_sums[knots - 2 : knots] = sums[knots - 2 : knots]
        kept_counts[:intervals], kept_counts[knots - 1] = counts[:intervals], counts[knots - 1]
    return make, arguments, {**state, "_data": (*head, kept_sums, kept_counts, status)}, *rest
