"""Headless Chromium, driven over its DevTools pipe, so that a test can watch a page change."""

import base64
import itertools
import json
import os
import subprocess

from tests.grid.scenes import wait_for

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--hide-scrollbars"),
    *("--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
    "--remote-debugging-pipe",
]


class Browser:
    def __init__(self, program, profile):
        # Chromium reads commands from descriptor 3, and answers on 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        command = [*shell, program, *FLAGS, f"--user-data-dir={profile}"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._numbers, self._unread, self._session = itertools.count(1), b"", {}
        self.events = []
        target = self._ask("Target.createTarget", url="about:blank")
        self._session = self._ask("Target.attachToTarget", **target, flatten=True)
        for domain in ("Network", "Runtime", "Log"):
            self._ask(f"{domain}.enable")

    def _ask(self, method, **params):
        command = {"id": next(self._numbers), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        self._process.stdin.flush()
        while True:
            while b"\0" not in self._unread:
                piece = self._process.stdout.read1()
                assert piece, "Chromium has ended"
                self._unread += piece
            text, _, self._unread = self._unread.partition(b"\0")
            if (message := json.loads(text)).get("id") == command["id"]:
                assert "result" in message, message
                return message["result"]
            self.events.append(message)

    def open(self, url, width=1280, height=900, scheme="light"):
        self._ask("Page.navigate", url="about:blank")
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500}
        self._ask("Emulation.setDeviceMetricsOverride", **size)
        feature = {"name": "prefers-color-scheme", "value": scheme}
        self._ask("Emulation.setEmulatedMedia", features=[feature])
        self.events.clear()
        self._ask("Page.navigate", url=url)
        wait_for(lambda: self.run("document.URL + document.readyState") == f"{url}complete")

    def run(self, script):
        answer = self._ask("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def each(self, selector, script="it.innerText"):
        return self.run(f"[...document.querySelectorAll({selector!r})].map(it => {script})")

    def heard(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def picture(self):
        return base64.b64decode(self._ask("Page.captureScreenshot")["data"])

    def close(self):
        self._process.stdin.close()  # at which it ends, with all its processes
        self._process.wait()
        self._process.stdout.close()
