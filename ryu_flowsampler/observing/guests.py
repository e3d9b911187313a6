"""Joins the public API to the running controller. Apps load in any order, so it may come later."""

from __future__ import annotations

import threading

from ryu_flowsampler.errors import InputError
from ryu_flowsampler.export.views import Views
from ryu_flowsampler.observing.announcing import Announcement
from ryu_flowsampler.observing.observer import Observer


class Guests:
    def __init__(self) -> None:
        self.views: Views | None = None
        self._early: dict[int, Announcement | None] = {}
        self._lock = threading.RLock()

    def admit(self, views: Views) -> None:
        with self._lock:
            self.views = views
            while self._early:
                self.tell(*self._early.popitem())

    def tell(self, cookie: int, announcement: Announcement | None) -> None:
        with self._lock:
            views = self.views
            if views is None:
                self._early[cookie] = announcement
            elif isinstance(views.monitor.driver, Observer):
                with views.lock:
                    views.monitor.driver.announced.set(cookie, announcement, views.clock())
            elif announcement is not None:
                raise InputError("an app announced a flow in forward mode: set mode to observe")


GUESTS = Guests()
