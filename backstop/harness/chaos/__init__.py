"""A seeded storm of faults on the real lab, and what must hold throughout.

`faults` draws what goes wrong next. `storm` runs rounds of faults, and after each has the `oracle` compare
what the controller reports with what real packets do.

`protected` is true if probes get through with hardly any loss and a backup is intact. `degraded` and
`unprotected` are true if they get through, and `down` if they do not. `unknown` is true if they do not, and a
switch at one of the chain's ends is dead or frozen. The controller must also have exactly the chains that it
acknowledged. It is killed only in the first half of a storm, so that a memory leak would show.

A chain with an intact route must deliver, and no probe may skip a function. At the end every chain must be on
its primary, with no stray rule or instance. Faults are at most 0.3 s apart. The same seed gives the same
faults, but not the same timing.
"""
