"""What goes wrong on purpose: faulty members, their adversary, and mishaps of honest nodes."""

from nbart.sim.faults.kinds import KINDS, Fault, misbehave, targets

__all__ = ["KINDS", "Fault", "misbehave", "targets"]
