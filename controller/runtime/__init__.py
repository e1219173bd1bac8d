"""The process around the controller: settings, the worker, stored state and redundant controllers."""
