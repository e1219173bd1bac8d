"""Redundant controllers: an election and a shared store in etcd."""
