"""The papers' experiments, for `backstop reproduce`.

Each paper is a package with a `CITATION`, its `ASSUMPTIONS`, and `findings(sweep, quick)`, which yields
tables, plots and claims. `runner` runs a paper, `results` has the types, and `files` writes them out.
"""

PAPERS = ("qu", "hmaity", "ghazizadeh", "oliveira", "thiruvasagam")
