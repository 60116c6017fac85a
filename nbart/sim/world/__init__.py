"""A simulated world for the real state machines: time, links, disks and crashes."""

from nbart.sim.world.host import Host, Watcher
from nbart.sim.world.world import EPOCH_S, World, Wrap

__all__ = ["EPOCH_S", "Host", "Watcher", "World", "Wrap"]
