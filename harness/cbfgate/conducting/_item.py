"""A flight as a pytest item: it spans the item's async fixtures, and its outcome is pytest's."""

import functools
import inspect
from collections.abc import AsyncIterator, Callable
from types import MethodType
from typing import Any

import pytest

from cbfgate.checks.result import FlightResult
from cbfgate.conducting import markers
from cbfgate.conducting._conduct import ENDINGS, Conduct
from cbfgate.verdict.explain import explain


class ItemFlight(Conduct):
    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.fixtures = {"drone"}  # those that are a part of the flight
        self.teardowns: list[Callable[[], None]] = []

    def on_the_clock(self, function: Any) -> Any:
        """Wraps an async scenario or fixture so that its waits are in simulated time. Any other
        function is returned as it is."""
        if isinstance(function, MethodType):
            return MethodType(self.on_the_clock(function.__func__), function.__self__)

        async def coroutine(*given: Any, **named: Any) -> Any:
            __tracebackhide__ = True
            return await self.fly(lambda: function(*given, **named))

        async def generator(*given: Any, **named: Any) -> AsyncIterator[Any]:
            __tracebackhide__ = True
            steps = function(*given, **named)
            yield await self.fly(lambda: anext(steps))
            await (steps.aclose() if self.is_over else self.fly(lambda: anext(steps, None)))

        if inspect.isasyncgenfunction(function):
            return functools.wraps(function)(generator)
        is_async = inspect.iscoroutinefunction(function)
        return functools.wraps(function)(coroutine) if is_async else function

    def wind_up(self) -> FlightResult:
        """Tears the fixtures down while the vehicle can still be flown, and judges the flight."""
        try:
            while self.teardowns:
                try:
                    self.teardowns.pop()()
                except ENDINGS as error:
                    self.error = self.error or error
            if not self.error:
                markers.note_idle_faults(self.drone)
        finally:
            self.close()
        self.keep(result := self.judged())
        return result

    def end_item(self, item: pytest.Item, result: FlightResult) -> None:
        """Raises what gives pytest the flight's outcome. An error of the scenario's own is raised
        again, so that its traceback, `--pdb` and `xfail(raises=...)` work as in any test."""
        __tracebackhide__ = True
        error = self.scenarios_error
        if result.not_flown:
            raise error or pytest.skip.Exception(f"not flown: {result.not_flown}")
        if isinstance(error, pytest.xfail.Exception):
            raise error
        if result.verdict != result.counts_as == "pass":
            raise pytest.xfail.Exception(result.known_failure, pytrace=False)
        if error and not isinstance(error, pytest.skip.Exception):
            item.add_report_section("call", "cbfgate", explain(result))
            raise error
        if result.verdict != "pass":
            pytest.fail(explain(result), pytrace=False)
