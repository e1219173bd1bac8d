"""The process around the controller: settings, the worker, stored state and redundant controllers.

`service` lasts as long as the process. It makes a `Controller` for each term of leadership, and gives it:

- its `settings`, and the scenario from `source`;
- real time and Ryu's green `threads`;
- a `worker` process for slow jobs, so that none delays a failover;
- a `store` for its state: a file, or etcd if a `cluster` elects the leader.

`web_server` keeps the web server's process running.
`operations` is what the web server and the commands may ask of it, through its Unix socket.
"""
