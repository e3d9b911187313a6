"""An app that reads the matrix, in either mode, and logs the busiest pair.

ryu-manager examples/top_talker.py ryu_flowsampler.app
"""

from ryu.base import app_manager
from ryu.lib import hub

from ryu_flowsampler import api


class TopTalker(app_manager.RyuApp):
    def start(self):
        super().start()
        self.threads.append(hub.spawn(self.watch))

    def watch(self):
        while self.is_active:
            rates = {pair: row.bytes_per_second or 0 for pair, row in api.matrix().items()}
            if any(rates.values()):
                src, dst = pair = max(rates, key=rates.get)
                self.logger.info("top talker: %s to %s, %.0f bytes a second", src, dst, rates[pair])
            hub.sleep(1)
