"""A grid without `logs` keeps little on the disk, and its ledger stays whole."""

from nbart import audit
from nbart.grid import Grid, current_worker
from nbart.grid.driver import temporary_logs
from nbart.grid.worker import past_logs
from tests.grid.scenes import PATIENT_S, held_until, wait_for
from tests.grid.threads import Threads


def test_old_logs_and_register_lines_go_and_the_ledger_has_them_all(tmp_path, monkeypatch):
    monkeypatch.setattr(temporary_logs, "PRUNE_EVERY", 4)
    monkeypatch.setattr(past_logs, "SWEEP_EVERY_S", 0.0)
    options = {"standby": False, "grace": PATIENT_S, "credit": 0.1, "progress": False}
    with Grid(Threads(4), scratch=tmp_path, **options) as grid:
        folder, gate = grid.logs / "state/driver", tmp_path / "gate"
        register = folder / ".register"

        def run_until_pruned():
            last = [grid.submit(abs, n).certificate().transfer for n in range(4)][-1]
            wait_for(lambda: f" {last} " not in register.read_text())

        first = grid.options(faulty=0).submit(abs, -1).certificate().transfer
        early = grid.ledger()
        # One worker is late with this, so its transfer stays open across each pruning.
        slow = grid.run(
            lambda: held_until(gate, b"1") if current_worker() == "w3" else b"1",
            producers=["w1", "w2", "w3"],
        )
        for _ in range(2):
            run_until_pruned()
        wait_for(lambda: not (folder / first).exists())
        gate.touch()
        assert slow.certificate.certified_producers == ("w1", "w2", "w3")
        ledger = grid.ledger()

        assert ledger.counted == len(ledger.transfers) == 10
        assert ledger.transfers[0].digest == early.transfers[0].digest
        producers = [row for row in ledger.rows if row.role == "producer"]
        assert sum(row.calls for row in producers) == sum(row.certified for row in producers) == 28
        assert [row.credit for row in producers] == [row.calls / 10 for row in producers]
        earned = {row.owner: row.credit for row in ledger.by_owner()}
        assert earned == {row.owner: row.calls / 10 for row in producers}
        assert len(register.read_text().splitlines()) <= 4
        on_disk = audit.ledger(grid.logs / "cluster.toml", grid.logs / "state")
        assert (on_disk.log, on_disk.findings) == ("complete", ())
        assert sum(row.calls for row in on_disk.rows) == 3
        wait_for(lambda: not list(tmp_path.glob("*/logs/w*/task*")))
