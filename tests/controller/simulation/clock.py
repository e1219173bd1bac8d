"""Virtual time, and a `Scheduler` on it."""

from heapq import heappop, heappush
from itertools import count, islice

from greenlet import getcurrent, greenlet


class Clock:
    """Runs callbacks in the order of their times. Time passes only between them."""

    def __init__(self):
        self.now = 1000.0
        self._due, self._order = [], count()

    def after(self, seconds, function, *arguments):
        self.at(self.now + seconds, function, *arguments)

    def at(self, when, function, *arguments):
        heappush(self._due, (when, next(self._order), function, arguments))

    def run(self, seconds):
        end, due = self.now + seconds, self._due
        while due and due[0][0] <= end:
            self.now, _, function, arguments = heappop(due)
            function(*arguments)
        self.now = end


class Threads:
    """The threads of one controller. An exception that ends one of them fails the test."""

    def __init__(self, clock, draw):
        self._clock, self._draw = clock, draw
        self._main = getcurrent()
        self._threads = {}
        self.closed = False

    def now(self):
        return self._clock.now

    wall = now

    def spawn(self, function, *arguments):
        def run():
            try:
                function(*arguments)
            finally:
                del self._threads[thread]

        if not self.closed:
            thread = greenlet(run, self._main)
            self._threads[thread] = None
            self._clock.after(0, self._resume, thread)

    def _resume(self, thread):
        if not self.closed:
            thread.switch()

    def pause(self, timeout, wakers=None):
        """Wait for the timeout, or until somebody calls the function that this adds to `wakers`."""
        waiting = [getcurrent()]
        assert waiting != [self._main], "a handler of switches' events must not wait"

        def wake():
            if waiting:
                self._resume(waiting.pop())

        if wakers is not None:
            wakers.append(wake)
        if timeout is not None:
            self._clock.after(max(timeout, 1e-6), wake)  # a real clock never stands still
        self._main.switch()

    def sleep(self, seconds):
        self.pause(seconds)

    def signal(self):
        return _Signal(self._clock, self)

    def yielding(self, items):
        """Other threads get a turn after one item in a hundred, on average."""
        items = iter(items)
        while True:
            yield from islice(items, int(self._draw.expovariate(0.01)))
            for item in islice(items, 1):
                yield item
                self.pause(0.001)
                break
            else:
                return

    def close(self):
        self.closed = True
        for thread in list(self._threads):
            thread.throw()


class _Signal:
    def __init__(self, clock, threads):
        self._clock, self._threads, self._is_set, self._wakers = clock, threads, False, []

    def set(self):
        self._is_set = True
        for wake in self._wakers:
            self._clock.after(0, wake)
        self._wakers.clear()

    def clear(self):
        self._is_set = False

    def is_set(self):
        return self._is_set

    def wait(self, timeout=None):
        if not self._is_set:
            self._threads.pause(timeout, self._wakers)
        return self._is_set
