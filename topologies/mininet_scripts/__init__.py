"""Reading a Mininet script, by running it so that it builds its network only in memory.

`parent` starts one Python process for the script, and everything else here runs in that process:

- `child` runs the script and chooses which of its topologies is meant;
- `dry_run` takes the shells and interfaces out of Mininet, and describes the network that was built;
- `forks` and `stand_ins` do the same for Containernet, ComNetsEmu, Mininet-WiFi and IPMininet;
- `guard` keeps the script from starting programs, opening sockets and changing files;
- `python2` translates old scripts.

This protects the machine from an ordinary script's side effects. It is no sandbox for a hostile one.

A script may define `topos` or a `Topo` class, or build `net = Mininet()` itself, and needs no `__main__`
guard. Reading ends when it opens Mininet's prompt, measures, or stops or changes its first network.
MiniEdit's start and stop commands are never run.
"""
