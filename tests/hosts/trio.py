"""The smallest cluster, and ways to give it an awkward host."""

import os
import subprocess
from functools import cache, cached_property

from tests.lab import NBART, PATIENCE_S


class Trio:
    def __init__(self, lab):
        self.lab, self.folder, self.value = lab, lab.folder, lab.value
        self.output = lab.output("c0")

    @cached_property
    def producer(self):
        return self.lab.node("p0")

    @cached_property
    def consumer(self):
        return self.lab.node("c0")

    @cached_property
    def closing(self):
        return self.lab.play("observer")

    def offer(self, value=None):
        """Start all but the consumer."""
        assert self.closing
        return self.producer.produce(self.lab.terms(), self.lab.file if value is None else value)

    def consume(self, output=None, **options):
        return self.consumer.consume(self.lab.terms(), output, **options)

    def receive(self, output=None, **options):
        assert self.closing
        return self.consume(output, **options).result(PATIENCE_S)

    def check_certified(self):
        closing = self.closing.result(PATIENCE_S)
        assert (closing.certified_producers, closing.certified_consumers) == (("p0",), ("c0",))

    def shell(self, script, prefix=(), **options):
        """Run a script in the cluster's folder, with `produce` and `consume` as short commands."""
        nbart = " ".join(f"'{word}'" for word in NBART)
        names = f"""
            produce() {{ $WRAP {nbart} produce cluster.toml --as p0 --transfer t "$@"; }}
            consume() {{ $WRAP {nbart} consume cluster.toml --as c0 --transfer t "$@"; }}
            nbart() {{ {nbart} "$@"; }}
        """
        result = subprocess.run(
            [*prefix, "bash", "-c", names + script],
            cwd=self.folder,
            capture_output=True,
            timeout=PATIENCE_S,
            **options,
        )
        result.stderr = result.stderr.decode()
        assert "Traceback" not in result.stderr
        return result

    def hidden(self):
        return sorted(self.folder.rglob(".nbart-*"))

    def kept(self, node="c0"):
        """What the transfer's folder holds beside the log and the certificate."""
        names = {path.name for path in self.folder.glob(f"state/{node}/t/*")}
        return names - {"consumer.jsonl", "producer.jsonl", "certificate.json"}


@cache
def can_mount():
    return not subprocess.run("unshare --mount true", shell=True, capture_output=True).returncode


def refuse(monkeypatch, module, name, number, when=lambda *arguments: True):
    """Make a system call fail, as a share would."""
    real = getattr(module, name)

    def call(*arguments, **options):
        if when(*arguments):
            raise OSError(number, os.strerror(number))
        return real(*arguments, **options)

    monkeypatch.setattr(module, name, call)
