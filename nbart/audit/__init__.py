"""Checking transfers afterwards, with nothing but public keys and logs. See docs/audit.md."""

from nbart.audit.page import html_page
from nbart.audit.results import Finding, LogAudit, Moment, Status, TransferAudit
from nbart.audit.run import audit
from nbart.audit.totals import Ledger, LedgerRow, ledger
from nbart.audit.trust import verify

__all__ = [
    "Finding",
    "Ledger",
    "LedgerRow",
    "LogAudit",
    "Moment",
    "Status",
    "TransferAudit",
    "audit",
    "html_page",
    "ledger",
    "verify",
]
