"""The driver's answer to a machine that comes with an invitation."""

import time

from nbart.crypto.keys import PublicKey
from nbart.errors import Error, Malformed
from nbart.grid.exchange.messages import Enrol, Enrolled, Refused
from nbart.grid.home.home import WorkerRow
from nbart.grid.home.roll import Roll
from nbart.grid.pool.invitation import enrolment_digest

_ASK = "Ask the pool's operator for a new one."


def answer(roll: Roll, pool_key: str, invitation: str, request: Enrol) -> Enrolled | Refused:
    """It is on disk before it is returned, and the same request gets the same answer for ever.

    So either side may be killed at any moment. Raises Malformed, or the disk's Error.
    """
    try:
        public = PublicKey.parse(request.key)
    except Error:
        raise Malformed("it sent a key that is none") from None
    if not public.verify(enrolment_digest(pool_key, invitation), request.signature):
        raise Malformed("it sent a key that is not its own")
    key, home = str(public), roll.home
    ((owner, expires, used_by),) = home.query(
        "SELECT owner, expires, worker FROM invitations WHERE key = ?", invitation
    )
    if roll.is_revoked(owner, used_by or ""):
        return Refused("the pool's operator has revoked this invitation. Ask the operator why.")
    if used_by and roll.workers[used_by].key == key:
        return Enrolled(used_by, owner, key)
    if used_by:
        return Refused(f"this invitation has been used, and each is good for one machine. {_ASK}")
    if time.time() > expires:
        return Refused(expired(expires))
    known = next((row for row in roll.workers.values() if row.key == key), None)
    if known and known.domain == owner:  # it did not hear the answer to an earlier invitation
        return Enrolled(known.name, owner, key)
    if not roll.claim_key(key):
        return Refused("the pool knows this home's key already. Join with a new --home.")
    name = roll.new_name()
    row = WorkerRow(name, owner, name, key)
    try:
        with home.changing():
            home.put_worker(row)
            home.query("UPDATE invitations SET worker = ? WHERE key = ?", name, invitation)
    except Error:
        roll.release_key(key)
        raise
    roll.add(row)
    return Enrolled(name, owner, key)


def expired(expires: float) -> str:
    when = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(expires))
    return f"this invitation expired at {when}. {_ASK}"
