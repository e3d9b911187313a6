"""Ways to forward with rules from ovs-ofctl. Each takes a lab and the two of `rule_writers`."""

import itertools

import networkx as nx


def prefixes(lab, add, to):
    for switch, towards in ((1, 2), (2, 4), (3, 4)):
        add(switch, f"ip,nw_dst=10.0.0.4/30,actions={to(switch, towards)}")
    for switch, towards in ((4, 3), (3, 1), (2, 1)):
        add(switch, f"ip,nw_dst=10.0.0.0/31,actions={to(switch, towards)}")
    add(4, "ip,nw_dst=10.0.0.4/30,actions=output:1")
    add(1, "ip,nw_dst=10.0.0.0/31,actions=output:1")
    for host in lab.hosts.values():
        for other in set(lab.hosts.values()) - {host}:
            lab.run(f"ip neigh add {other.ipv4} lladdr {other.mac} dev {host.interface}", host.name)


def select_group(lab, add, to):
    prefixes(lab, add, to)
    lab.ofctl("add-group", "s1", f"group_id=1,type=select,bucket={to(1, 2)},bucket={to(1, 3)}")
    add(1, "ip,nw_dst=10.0.0.4/30,actions=group:1")


def normal(lab, add, to):
    for switch in lab.graph:
        add(switch, "actions=NORMAL")


def by_every_port(lab, add, to):
    """Flood as Faucet does, by naming each port, which can be traced."""
    for switch in lab.graph:
        outputs = ",".join(["output:1", *(to(switch, other) for other in lab.graph[switch])])
        add(switch, f"actions={outputs}")


def by_address(lab, add, to):
    for switch, home in itertools.product(lab.graph, repeat=2):
        onward = nx.shortest_path(lab.graph, switch, home)[1:]
        output = to(switch, onward[0]) if onward else "output:1"
        for kind in ("ip", "arp"):
            add(switch, f"{kind},nw_dst=10.0.0.{home},actions={output}")


def rule_writers(lab):
    return (
        lambda switch, rule: lab.ofctl("add-flow", f"s{switch}", rule),
        lambda switch, other: f"output:{lab.port(f's{switch}', f's{other}')}",
    )
