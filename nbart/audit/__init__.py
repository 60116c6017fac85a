"""Checking transfers afterwards, with nothing but public keys and logs. See docs/audit.md."""

from nbart.audit.books import ledger
from nbart.audit.checks.all_transfers import audit
from nbart.audit.checks.certificates import verify
from nbart.audit.ledger_forms import Ledger, LedgerRow, LedgerTransfer, OwnerRow
from nbart.audit.page.render import html_page
from nbart.audit.results import Finding, LogAudit, Moment, Status, TransferAudit

__all__ = [
    "Finding",
    "Ledger",
    "LedgerRow",
    "LedgerTransfer",
    "LogAudit",
    "Moment",
    "OwnerRow",
    "Status",
    "TransferAudit",
    "audit",
    "html_page",
    "ledger",
    "verify",
]
