"""Hosts in network namespaces, on a switch in a namespace of its own. Needs root."""

import secrets
import shutil
import subprocess
from functools import cache


@cache
def available():
    return all(map(shutil.which, ("ip", "nft", "unshare"))) and not (
        subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode
    )


class Network:
    """No interface here leads out of these namespaces."""

    def __init__(self, mtu=1500):
        self.addresses = {}
        self._mtu = mtu
        self._tag = f"nbart-{secrets.token_hex(3)}"
        self._made = []

    def __enter__(self):
        self._make("switch")
        self.ip("switch", "link add lan type bridge", "link set lan up")
        return self

    def __exit__(self, *_):
        for host in self._made:
            subprocess.run(["ip", "netns", "delete", self.name(host)], check=True)

    def name(self, host):
        return f"{self._tag}-{host}"

    def inside(self, host):
        """What to put before a command, to run it on this host."""
        return ["ip", "netns", "exec", self.name(host)]

    def with_names(self, host, hosts_file):
        """As `inside`, with this file in the place of /etc/hosts, for that command alone."""
        script = 'mount --bind "$0" /etc/hosts && exec "$@"'
        return [*self.inside(host), "unshare", "--mount", "sh", "-c", script, hosts_file]

    def run(self, host, *command):
        subprocess.run([*self.inside(host), *command], check=True)

    def ip(self, host, *commands):
        batch = ["ip", "-netns", self.name(host), "-batch", "-"]
        subprocess.run(batch, input="\n".join(commands), text=True, check=True)

    def add_host(self, host):
        address = self.addresses[host] = f"10.77.0.{len(self.addresses) + 1}"
        self._wire(host, address, "switch", f"to-{host}")
        self.ip("switch", f"link set to-{host} master lan")
        return address

    def add_host_behind_nat(self, host):
        """It can dial the others. Nothing that they dial reaches it."""
        router = f"nat-{host}"
        self.add_host(router)
        self._wire(host, "192.168.77.2", router, "inside")
        self.ip(router, "address add 192.168.77.1/24 dev inside")
        self.ip(host, "route add default via 192.168.77.1")
        self.run(router, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        rule = 'chain out { type nat hook postrouting priority 100; oifname "eth0" masquerade; }'
        self.run(router, "nft", f"table ip nat {{ {rule}; }}")

    def partition(self, host):
        """Its packets vanish, with no error on either side."""
        self.ip("switch", f"link set to-{host} nomaster")

    def heal(self, host):
        self.ip("switch", f"link set to-{host} master lan")

    def limit_uplink(self, host, mbit):
        shaping = f"qdisc add dev eth0 root tbf rate {mbit}mbit burst 256kb latency 50ms"
        self.run(host, "tc", *shaping.split())

    def _make(self, host):
        subprocess.run(["ip", "netns", "add", self.name(host)], check=True)
        self._made.append(host)
        self.ip(host, "link set lo up")

    def _wire(self, host, address, other, port):
        self._make(host)
        mtu = f"mtu {self._mtu}"
        self.ip(
            other,
            f"link add {port} {mtu} type veth peer name eth0 {mtu} netns {self.name(host)}",
            f"link set {port} up",
        )
        self.ip(host, f"address add {address}/24 dev eth0", "link set eth0 up")
