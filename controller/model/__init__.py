"""The frozen values that the controller's parts pass to one another. This package imports none of them.

In the order of a pass: `desired` and `network_state` go in, `decision` and its `allocation` come out, `steps`
carry it out, and `installed` is the result. `stored` is what outlasts a restart, and `status` what users see.
`flows`, `rule_set` and `wiring` describe rules, and the ports and addresses that they are compiled for.
"""
