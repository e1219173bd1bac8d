"""The placement methods. Each is a function from a scenario to a plan, named in `placement.registry`.

`auto` is Backstop's own. Each subpackage is one paper's, and imports no other paper's. They share `usage`,
which counts what chains take from the network, and `layered`, which has parts of integer programs.

A *stage* is one function of one chain. A *stop* is a chain's end or a stage's server, and a *leg* is the path
from one stop to the next. An *arc* is one direction of a link. Numbers in brackets are a paper's equations.
"""
