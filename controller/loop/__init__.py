"""The loop: it hands each message to the other parts, and does all the waiting, retrying and back-off.

1. `controller` is one term of leadership. Messages from the switches and users' requests enter there.
2. `observing` gives the messages to the observer, runs its rounds, and passes on its news.
3. `failover` turns chains to their backups at once.
4. `passes` then runs one pass after another. In each, `deciding` has the worker decide, and `executor` runs
   the steps.
5. `reporter` keeps the status, and turns its changes into events. `history` records each failure's steps.
"""
