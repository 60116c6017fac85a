"""Each rule that keeps the incentives is needed: without it, some cheat does better."""

import pytest

from nbart.sim.incentives import analyse

AT_THE_BOUNDS = 3, 3, 1, 1
P2_OWES_NO_BLOCK = 4, 1, 1, 0, 1


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("rule", "shape", "x", "y", "tactic", "verdict"),
    [
        ("whole-block", AT_THE_BOUNDS, 1, 0, "quit-when-safe", "riskless"),
        ("whole-block", AT_THE_BOUNDS, 0, 1, "skip-surplus", "riskless"),
        ("split-seal", AT_THE_BOUNDS, 0, 1, "skip-surplus", "riskless"),
        ("secret-verdict", AT_THE_BOUNDS, 1, 0, "quit-when-safe", "riskless"),
        ("secret-verdict", AT_THE_BOUNDS, 0, 1, "quit-when-safe", "riskless"),
        ("patient-close", AT_THE_BOUNDS, 0, 1, "stay-out", "pays"),
        ("secret-manifest", P2_OWES_NO_BLOCK, 1, 0, "copy-manifest", "pays"),
    ],
)
def test_a_cheat_starts_to_gain_when_its_rule_is_taken_out(rule, shape, x, y, tactic, verdict):
    def verdicts_on_cheats(without):
        coalition = {"coalition_producers": x, "coalition_consumers": y}
        findings = analyse(*shape, **coalition, tactics=[tactic], without=without).findings
        return {f.verdict for f in findings if f.compliance == "non-compliant"}

    assert verdicts_on_cheats(None) <= {"loses"}
    assert verdict in verdicts_on_cheats(rule)
