"""What the controller's parts share: the clock, the cache, the event log, the worker process and Ryu."""
