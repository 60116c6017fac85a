"""`grid.ledger()`."""

from concurrent import futures
from contextlib import suppress
from typing import TYPE_CHECKING

from nbart.errors import Cancelled, Error, UsageError
from nbart.grid.driver.driver import Driver

if TYPE_CHECKING:
    from nbart.audit import Ledger


def of_grid(driver: Driver, closed: bool) -> "Ledger":
    """It first waits for the transfers that are under way, and for their credit."""
    from nbart.audit import ledger  # workers import this module too, and audit nothing

    roll, temporary = driver.members.roll, driver.temporary_logs
    if closed and not roll.home.path.exists():
        raise UsageError(
            "the grid is closed, and its logs are gone. Read the ledger before it closes, "
            "or pass `logs` to keep them."
        )
    with suppress(Cancelled):
        driver.loop.call(roll.restore)
        futures.wait(driver.loop.call(driver.open_certificates))
        futures.wait(driver.loop.call(driver.crediting.unrecorded).values())
    if temporary is None:
        return ledger(roll.home.cluster_file, roll.home.state)
    if not temporary.pruned:
        with suppress(Error):  # pruning may begin while the logs are read
            found = ledger(roll.home.cluster_file, roll.home.state)
            if not temporary.pruned:
                return found

    def from_memory() -> "Ledger":
        return temporary.ledger({name: roll.domain_of(name).strip() for name in roll.workers})

    return from_memory() if closed else driver.loop.call(from_memory)
