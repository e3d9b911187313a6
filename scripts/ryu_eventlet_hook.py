"""Lets Ryu 4.34 start on current eventlet. scripts/setup has a .pth file load this in .venv.

`ryu.app.wsgi` imports `eventlet.wsgi.ALREADY_HANDLED`, which eventlet has dropped. The name is
defined just before that one import, so Ryu's files stay as they are and no other program pays
for loading eventlet.

Ryu also parses `--config-file` before it loads any app, and takes only plain UTF-8. When the
command names this project's app, Ryu is given a plain copy of a file in another encoding.
"""

import sys


class _BeforeRyu:
    """A finder that finds nothing, and is only there to see Ryu's imports coming."""

    @staticmethod
    def find_spec(name, path=None, target=None):
        if name == "ryu.lib.hub":
            import logging
            import warnings

            # Ten lines at every start, about a choice that Ryu's users cannot change.
            warnings.filterwarnings("ignore", r"\s*Eventlet is deprecated")
            # Ryu asks eventlet to leave threads alone, so the locks that it reports are harmless.
            logging.lastResort.addFilter(lambda record: "not greened" not in record.getMessage())
        elif name == "ryu.app.wsgi":
            import eventlet.wsgi

            if not hasattr(eventlet.wsgi, "ALREADY_HANDLED"):
                # Ryu returns it as the body of a finished WebSocket request.
                eventlet.wsgi.ALREADY_HANDLED = ()
            if any("ryu_flowsampler" in word for word in sys.argv[1:]):
                from ryu_flowsampler.config_files import with_plain_copies

                sys.argv[1:] = with_plain_copies(sys.argv[1:])


sys.meta_path.insert(0, _BeforeRyu)
