"""Experiments: chains arrive, stay and leave, while parts of the network fail and are repaired.

An experiment is a set of *runs*, one for each combination of topology, strategy, load, target and seed.
Time in a run is simulated, and is counted in hours.

- `file` reads an experiment file into runs. `requests` reads and writes a file of requests.
- `workload` draws chains from a mix of services. `backstop init --chains` uses it too.
- `online` plays one run. It asks `placers` where each chain goes, `placement.analysis.simulation` what is
  down, and `deployment` which chains still have a route.
- `summary` turns runs that differ only in their seed into means with confidence intervals.
- `plots` draws the summary, and `snapshot` saves one moment of a run for the lab.
"""
