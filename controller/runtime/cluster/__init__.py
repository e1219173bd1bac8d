"""Redundant controllers: an election and a shared store in etcd.

Each controller steps an `Election`. The one that holds the leader key runs the network, and keeps its state
in an `EtcdStore`. The revision at which that key was made is the leader's *generation*. It only grows, so
etcd, the switches and the agent can all refuse a leader that has been replaced.

- `access`: where the cluster is, and the credentials for it, from the environment.
- `members`: requests to whichever member answers, and the reason when none does.
- `etcd`: the deployment's keys, and the store.
- `election`: the lease and the leader key.
"""
