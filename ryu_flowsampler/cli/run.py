"""`flowsampler run`: the app, with each setting as a flag, on whichever runtime is installed."""

from __future__ import annotations

import argparse
import os

from ryu_flowsampler.config import settings
from ryu_flowsampler.config_files import plain_copy

RUNTIME_FLAGS = {
    "ofp-listen-host": "the address at which switches connect (default 0.0.0.0)",
    "ofp-tcp-listen-port": "their port (default 6653 and 6633)",
    "ofp-ssl-listen-port": "their port with TLS",
    "ofp-switch-address-list": "switches to call, as ADDRESS:PORT,...",
    "ctl-privkey": "the controller's private key, for TLS",
    "ctl-cert": "the controller's certificate, for TLS",
    "ca-certs": "the authorities whose switches are let in",
    "log-file": "a file to log to as well",
}
RUNTIME_SWITCHES = {"verbose": "log everything", "observe-links": "run Ryu's link discovery too"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("apps", nargs="*", metavar="APP", help="other apps to run beside it")
    parser.add_argument(
        "--config-file", action="append", default=[], metavar="FILE", help="a file of settings"
    )
    ours = parser.add_argument_group("settings")
    for name, field in settings.FIELDS.items():
        default = field.default
        if isinstance(default, tuple):
            default = ":".join(map(str, default))
        about = field.metadata["about"] + ("" if default is None else f" (default {default})")
        spellings = dict.fromkeys(("--" + name.replace("_", "-"), "--" + name))
        ours.add_argument(*spellings, dest=name, metavar="VALUE", help=about)
    theirs = parser.add_argument_group("OpenFlow and logging")
    for name, about in RUNTIME_FLAGS.items():
        theirs.add_argument("--" + name, dest=name, metavar="VALUE", help=about)
    for name, about in RUNTIME_SWITCHES.items():
        theirs.add_argument("--" + name, dest=name, action="store_true", help=about)


def run(args: argparse.Namespace) -> int:
    given = vars(args)
    for name in settings.FIELDS:
        if given[name] is not None:
            settings.parse(name, given[name], "on the command line")
            os.environ[settings.PREFIX + name.upper()] = given[name]
    settings.load(args.config_file, os.environ)

    arguments = [f"--{name}={given[name]}" for name in RUNTIME_FLAGS if given[name] is not None]
    arguments += [f"--{name}" for name in RUNTIME_SWITCHES if given[name]]
    for path in args.config_file:
        arguments += ["--config-file", plain_copy(path)]

    from ryu_flowsampler.runtime import framework

    return framework.run([*arguments, *args.apps], "ryu_flowsampler.app")
