"""Names each error that a switch sends: what was refused, why, and what to do about it."""

from __future__ import annotations

from ryu_flowsampler.base.faults import FaultCounters
from ryu_flowsampler.model.switches import Switch
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.openflow.messages import Refusal

_BAD_REQUEST, _BAD_ACTION, _BAD_INSTRUCTION, _BAD_MATCH = 1, 2, 3, 4
_OTHER_TABLE = "set `table` to one that takes such rules"
# By type and code, or by type alone: the name in the OpenFlow 1.3 specification, and the remedy.
_ERRORS: dict[tuple[int, int | None], tuple[str, str]] = {
    (_BAD_REQUEST, None): ("BAD_REQUEST", "check that it supports OpenFlow 1.3 in full"),
    (_BAD_REQUEST, 5): ("BAD_REQUEST, EPERM", "allow this controller to do that"),
    (_BAD_REQUEST, 9): ("BAD_REQUEST, BAD_TABLE_ID", _OTHER_TABLE),
    (_BAD_REQUEST, 10): ("BAD_REQUEST, IS_SLAVE", "give this controller the equal role"),
    (_BAD_REQUEST, 11): ("BAD_REQUEST, BAD_PORT", "let it take packet-outs from the controller"),
    (_BAD_ACTION, None): ("BAD_ACTION", "check that it can output to its ports and the controller"),
    (_BAD_ACTION, 4): (
        "BAD_ACTION, BAD_OUT_PORT",
        "check that the port is in its OpenFlow instance",
    ),
    (_BAD_ACTION, 7): ("BAD_ACTION, TOO_MANY", "nothing, unless multicast is slow"),
    (_BAD_INSTRUCTION, None): ("BAD_INSTRUCTION", _OTHER_TABLE),
    (_BAD_MATCH, None): ("BAD_MATCH", f"{_OTHER_TABLE}, which match MACs and addresses"),
    (wire.FLOW_MOD_FAILED, None): ("FLOW_MOD_FAILED", _OTHER_TABLE),
    (wire.FLOW_MOD_FAILED, wire.TABLE_FULL): (
        "FLOW_MOD_FAILED, TABLE_FULL",
        "its table is full, so the controller forwards the flow. Shorten `idle_timeout`, keep "
        "`flow_key = pair`, or set `table` to a larger one",
    ),
    (wire.FLOW_MOD_FAILED, 2): ("FLOW_MOD_FAILED, BAD_TABLE_ID", _OTHER_TABLE),
    (wire.FLOW_MOD_FAILED, 4): ("FLOW_MOD_FAILED, EPERM", _OTHER_TABLE),
}
_WHAT = {
    wire.PACKET_OUT: "a packet-out",
    wire.MULTIPART_REQUEST: "a statistics request",
    wire.BARRIER_REQUEST: "a barrier",
}


def describe(refusal: Refusal) -> str:
    kind, code = refusal.kind, refusal.code
    name, remedy = _ERRORS.get((kind, code)) or _ERRORS.get((kind, None)) or (f"type {kind}", "")
    name += "" if (kind, code) in _ERRORS else f", code {code}"
    what = _WHAT.get(refusal.message or 0, "a message")
    if refusal.message == wire.FLOW_MOD:
        what = f"a rule in table {refusal.table}"
    return f"refused {what} ({name}): {remedy or 'see its manual for this error'}"


def report(switch: Switch, refusal: Refusal, faults: FaultCounters, now: float) -> None:
    """Count and log an error in reply to a flow-mod, a packet-out or a barrier."""
    if refusal.cookie == wire.GOTO_COOKIE:
        return  # Table 0 is not ours to change, and must lead to our table by itself.
    if refusal.message == wire.BARRIER_REQUEST:
        switch.installs.barrier_answered()
    if refusal.message == wire.PACKET_OUT and refusal.outputs > 1 and refusal.kind == _BAD_ACTION:
        switch.found(
            "one_action", "takes one action in a packet-out, so it is sent one for each port"
        )
        return
    full = (refusal.kind, refusal.code) == (wire.FLOW_MOD_FAILED, wire.TABLE_FULL)
    fault = "table_full" if full else "message_refused"
    if refusal.message == wire.FLOW_MOD and not full:
        fault = "rule_refused"
    about = describe(refusal)
    faults.add(fault, now, f"switch {switch.label} {about}")
    switch.quirks[fault] = about
