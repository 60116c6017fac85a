"""An executor that runs each part at once, in this process, and reports the costs that a test
gives it. Calls and results are pickled as on a grid."""

import weakref
from concurrent.futures import Future
from types import SimpleNamespace

from nbart.grid import values
from nbart.grid.driver.options import CallOptions
from nbart.grid.driver.unfinished import Unfinished
from nbart.grid.worker.context import Context, entered


class Kept:
    def __init__(self, executor, classes):
        self._executor, self._classes, self._ended = executor, classes, Future()
        self.data, self.fetched = b"", False

    def fetch(self):
        self.fetched, future = True, Future()
        self._executor.on_change()
        if error := self._ended.exception():
            future.set_exception(error)
        else:
            future.set_result(values.loads(self.data, self._classes))
        return future

    def __reduce__(self):
        return values.loads, (self.data,)


class Inline:
    def __init__(self, slots=3, seconds=lambda names: 0.02, size_bytes=len, time_limit=None):
        self._call_options = CallOptions(time_limit=time_limit)
        self._max_workers, self._seconds, self._size_bytes = slots, seconds, size_bytes
        self.parts, self.warnings, self.alive = [], [], weakref.WeakSet()
        self.peak_bytes = 0
        self._driver = SimpleNamespace(unfinished=Unfinished(lambda tally: None))

    def _keep_part(self, part, *args):
        data, classes = values.ship((part, args))
        kept, names = Kept(self, classes), [step.name for step in part.steps]
        self.parts.append(names)
        self.alive.add(kept)
        try:
            with entered(Context("w0")):
                (part, args), _ = values.unship(data)
                kept.data = values.dumps(part(*args), classes)
        except Exception as error:
            kept._ended.set_exception(error)
        else:
            kept._ended._seconds = self._seconds(names)
            kept._ended._size_bytes = self._size_bytes(kept.data)
            kept._ended.set_result(None)
        self.on_change()
        return kept

    def on_change(self):
        self.peak_bytes = max(self.peak_bytes, sum(self._size_bytes(k.data) for k in self.alive))

    def _warn_of_none(self, title):
        self.warnings.append(title)
