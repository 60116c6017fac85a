"""A simulated world for the real state machines: time, links, disks, pauses and crashes."""

from nbart.sim.world.host import Host, Watcher
from nbart.sim.world.site import Site, Speeds
from nbart.sim.world.world import EPOCH_S, World, Wrap, chunk_in

__all__ = ["EPOCH_S", "Host", "Site", "Speeds", "Watcher", "World", "Wrap", "chunk_in"]
