"""The compiler from a plan to OpenFlow rules. It does no I/O and needs no Ryu.

`pipeline` describes the tables. `Compiler` makes one `RuleSet` for each chain, and one for plain
forwarding to each host. A chain is cut into *segments*: from a host or an instance to the next. `segments`
gives every hop of a segment a label and a detour, `classify` writes the rules that put traffic on the first
segment, and `guards` keeps that traffic out of plain forwarding everywhere else. `places` finds the
switch ports of a chain's ends, and `reassembly` the ports of a fragment's datagram.
"""
