"""A host that sends to one address after another, as a scanner does."""

import ipaddress
import socket
import time

from fake_switch import frames

FIRST_ADDRESS = ipaddress.ip_address("10.64.0.1")


def send_new_pairs(lab, src, dst, count, rate):
    """Send one packet each of `count` pairs to the MAC of `dst`, and `rate` of them a second."""
    sender, receiver = lab.hosts[src], lab.hosts[dst]
    macs = [bytes.fromhex(host.mac.replace(":", "")) for host in (sender, receiver)]
    with lab.socket(src, socket.AF_PACKET, socket.SOCK_RAW) as raw:
        raw.bind((sender.interface, 0))
        start = time.monotonic()
        for number in range(count):
            time.sleep(max(0, start + number / rate - time.monotonic()))
            raw.send(frames.udp(*macs, sender.ipv4, str(FIRST_ADDRESS + number)))
