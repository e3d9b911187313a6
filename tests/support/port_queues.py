"""Longer input queues for a lab's switch ports.

In user space a port is a packet socket with room for about 250 frames. At 2,000 a second the kernel
drops frames, before any rule sees them, if ovs-vswitchd goes without a processor for an eighth of a
second. Open vSwitch has no setting for that size, and the default is the whole machine's.
"""

import ctypes
import os
import socket
from pathlib import Path

from mininet_topos.buffers import force_receive_buffer

_PIDFD_GETFD = 438


def lengthen_port_queues(lab):
    """Give each port room for a few seconds, where the kernel lends us ovs-vswitchd's sockets."""
    root = Path(f"/proc/{lab.vswitchd_pid}")
    rows = (root / "net/packet").read_text().splitlines()
    ports = {f"socket:[{row.split()[-1]}]" for row in rows}
    try:
        process = os.pidfd_open(lab.vswitchd_pid)
    except OSError:
        return
    try:
        for each in (root / "fd").iterdir():
            if Path(os.path.realpath(each)).name not in ports:
                continue
            copy = ctypes.CDLL(None).syscall(_PIDFD_GETFD, process, int(each.name), 0)
            if copy >= 0:
                with socket.socket(fileno=copy) as port:
                    force_receive_buffer(port, 1 << 22)
    finally:
        os.close(process)
