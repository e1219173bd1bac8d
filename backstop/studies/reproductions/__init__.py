"""The papers' experiments, for `backstop reproduce`.

Each paper is a package whose `reproduce(sweep, quick)` runs its cases and judges its claims. `results` has
the types of the outcome, and `files` writes it out.
"""

PAPERS = ("qu", "hmaity", "ghazizadeh", "oliveira", "thiruvasagam")
