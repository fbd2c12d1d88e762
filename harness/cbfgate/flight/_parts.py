"""Puts the parts of one flight together, in the order in which they take their turns."""

from contextlib import ExitStack
from typing import Any

from cbfgate.base.arrays import Table
from cbfgate.filters import registry
from cbfgate.filters._companion import CompanionFilter
from cbfgate.flight._account import Account
from cbfgate.flight._companion import Companion
from cbfgate.flight._flow import Downward
from cbfgate.flight._impact import log_the_impact
from cbfgate.flight._link import Link
from cbfgate.flight._loop import Loop, Part
from cbfgate.flight._own_sender import OwnSender
from cbfgate.flight._phase import Phase
from cbfgate.flight._scenery import Scenery
from cbfgate.flight._sensing import Sensing
from cbfgate.flight._source_part import GlobalOrigin
from cbfgate.flight._station import Station
from cbfgate.flight._upsets import Upsets
from cbfgate.flight._vision import Vision
from cbfgate.flight._watch import Watch
from cbfgate.flight.retiming import Retiming
from cbfgate.link.monitor import Monitor
from cbfgate.rigs._sensors import has_a_rangefinder, position_sources
from cbfgate.rigs.base import Setup
from cbfgate.rigs.pairs import Pair


class Parts:
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.filter = registry.of(setup.options)
        self.flies_any_mode = False  # also those that the filter does not claim to guard
        self.rig: Pair | None = None
        self.account = account = Account()
        self.monitor = monitor = Monitor(setup.uptime_s, self.filter.debug)
        self.scenery = Scenery(setup, account)
        self.link = link = Link(account, monitor, setup.settings.link.baud)
        self.station = Station(account, monitor, link)
        self.phase = Phase(setup, account, monitor, self.scenery, self.station)
        self.watch = Watch(account, monitor, self.phase, self.filter)
        self.upsets = Upsets(setup, account, monitor, link, self.watch)
        onboard = setup, account, monitor, link, self.phase  # for the companion computer's parts
        self.sensing = (OwnSender if setup.settings.sender else Sensing)(*onboard)
        self.companion = Companion(*onboard) if isinstance(self.filter, CompanionFilter) else None
        self._retiming = Retiming(setup.limits.budget_s, setup.uptime_s, self.filter.debug)

    def start(self, rig: Pair, cleanup: ExitStack) -> None:
        """Connects the parts to a rig that has booted."""
        self.rig = rig
        if rig.unrepeatable:
            self.account.cannot_repeat(rig.unrepeatable)
        for part in (self.scenery, self.upsets, self.link, self.watch):
            part.attach(rig)
        self.sensing.attach(rig, cleanup)
        in_order: list[Part] = [self.scenery, self.upsets]
        in_order += self._position_sources(rig.system_id)
        if companion := self.companion:  # before the sensing, so that it reads only earlier points
            companion.attach(rig, cleanup)
            self.sensing.on_chunk, self.station.intercept = (
                companion.take_chunk,
                companion.intercept,
            )
            in_order.append(companion)
        in_order += [self.sensing, self.link, self.phase, self.watch]
        self.loop = Loop(self.account, rig.advance, in_order)
        self.station.attach(rig.system_id, self.loop.run_for, cleanup)
        cleanup.callback(log_the_impact, self.setup, self.account, self.scenery, rig)

    def _position_sources(self, system_id: int) -> list[Part]:
        """The parts that give PX4 a position or an origin. GPS is among the rig's own sensors."""
        given, has = (self.setup, self.account, self.link, system_id), position_sources(self.setup)
        sources = self.upsets.sources
        if "vision" in has:
            sources.append(Vision(*given))
        if has_a_rangefinder(self.setup):
            sources.append(Downward(*given, self.scenery, "flow" in has))
        if "gps" in has:
            return [*sources]
        return [*sources, GlobalOrigin(*given, self.monitor, sources)]

    @property
    def debug_rows(self) -> list[tuple[Any, ...]]:
        """The filter's calls."""
        return (self.companion or self.monitor).debug_rows

    def with_own_durations(self, debug: Table) -> Table:
        """The calls, with each that was over the budget timed again, where the rig can replay."""
        repeat = self.rig.repeat_debug if self.rig and not self.companion else None
        self.account.is_stepping = True
        try:
            return self._retiming.settled(debug, repeat) if repeat else debug
        finally:
            self.account.is_stepping = False

    def log_in_full(self) -> None:
        """Replaces the ULog by one with every topic, once the rig is closed, if that can replay."""
        if self.rig and self.rig.log_in_full:
            self.rig.log_in_full()
