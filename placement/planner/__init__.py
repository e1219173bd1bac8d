"""The machinery of the `auto` strategy and of `replan`.

A *design* is one chain's routes with their instances. A *unit* is an instance, or a pool of small copies. An
*arc* is one direction of a link. The *ledger* holds the designs placed so far, and the capacity left.

`run` has the steps, and `incremental` changes a plan that is running. They work on the `model`, plan
`one_chain` at a time, improve `all_chains` together, and report the `gap` to the best possible plan.

The method has five steps. Easy scenarios end after step 2, with a proof that the plan is the best.

1. The first plan is made chain by chain. A route through *k* functions is a shortest path in *k* + 1 copies
   of the network, joined at the servers. Lagrangian relaxation holds it to `max_delay`. A chain gets a
   primary route, and then routes around each element that it still depends on. While it is below its target,
   it gets a route around the likeliest set of failures that would stop it, up to 48 routes.
2. Local moves take a few related chains out, put them back differently, and keep what is no worse.
3. Layouts choose a chain's replicas first, from the cheapest up, and its routes afterwards. This finds tight
   packings and the fewest replicas for a high target. It looks at up to 8 servers at a time. If a cheaper
   layout exists but gets no routes, the chain is also planned alone. So with ample capacity, a batch costs no
   more than its chains do one by one.
4. Column generation plans all chains together. A column is one chain's whole design. A linear program, solved
   by HiGHS, chooses among the columns and puts a price on each scarce link and server. Each chain then offers
   its cheapest design at those prices. Without a time limit, this step is skipped above 100,000 chains times
   links.
5. Packing turns that fractional choice into a plan. Chains may overfill a link or server at first, and its
   price rises until enough of them have moved away (negotiated congestion). With up to 60 chains, branch and
   bound then picks the best mix of all the columns found.

The bounds use only what every valid plan must contain: the fewest replicas of each function, and two disjoint
paths through two servers. Weighted by the prices of step 4, these also bound the load and the number of
chains admitted.
"""
