"""Changing the network. Nothing here decides what to change, or waits for it.

`table` holds the rules that one switch should have. It is the only module that writes to a switch's tables,
and it sends only the difference. An `update` is a set of changes to several tables, to be confirmed together.
`instances` does the same for what the `agent` runs.
"""
