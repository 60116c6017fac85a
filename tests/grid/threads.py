"""A user's own adapter. Its workers are threads, so a test can start many grids cheaply."""

import threading
from concurrent.futures import Future
from queue import SimpleQueue


class Threads:
    def __init__(self, count):
        self.workers = []
        self.traffic = []  # each task, and each result
        for _ in range(count):
            self.add()

    def add(self):
        queue = SimpleQueue()
        threading.Thread(target=self._serve, args=(queue,), daemon=True).start()
        self.workers.append(queue)

    def submit(self, worker, task):
        worker.put((task, future := Future()))
        return future

    def _serve(self, queue):
        while True:
            task, future = queue.get()
            self.traffic.append((task, result := task()))
            future.set_result(result)
